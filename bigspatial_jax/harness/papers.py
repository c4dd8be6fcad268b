"""`bigspatial reproduce`: every experiment of some papers, and one page of what they found."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from bigspatial_jax.base.errors import BigspatialError, FitError, InputError
from bigspatial_jax.harness import pages, record, schema
from bigspatial_jax.harness.claims import Claim, Paper
from bigspatial_jax.harness.study import Study
from bigspatial_jax.harness.table import to_markdown
from bigspatial_jax.io.atomic import write_whole
from bigspatial_jax.options.config import composed, typed
from bigspatial_jax.runtime import announce


def chosen(papers: Mapping[str, Paper], names: Sequence[str]) -> dict[str, Paper]:
    """The papers of these names, or all of them. An experiment's name is its paper, cut to that."""
    known = dict(papers)
    for paper in papers.values():
        for name, claims in paper.experiments.items():
            known[name] = dataclasses.replace(paper, experiments={name: claims})
    for name in set(names) - set(known):
        raise InputError(f"There is no paper {name!r}; choose among {', '.join(known)}.")
    return {name: known[name] for name in names or papers}


def reproduce(
    papers: Mapping[str, Paper],
    studies: Mapping[str, Study],
    overrides: list[str],
    out: Path,
    into: Path | None = None,
) -> Path:
    """Run what is not finished in `out`, and write the page there, anew after each experiment.

    One that fails is noted on the page, and raised once the others are done. Each table also
    goes to its marked places in the pages of the folder `into`.
    """
    if into is not None and not into.is_dir():
        raise InputError(f"{into} is no folder; --into names a folder of Markdown pages.")
    schema.register()
    configs = {
        name: typed(schema.RunConfig, composed("config", [f"experiment={name}", *overrides]))
        for paper in papers.values()
        for name in paper.experiments
    }
    first = next(iter(configs.values()))
    schema.require_profile(first.profile)
    out.mkdir(parents=True, exist_ok=True)
    page, parts, failed = out / f"{'-'.join(papers)}-{first.profile}.md", [], []
    for paper in papers.values():
        parts.append(f"# {paper.title}\n")
        for name, claims in paper.experiments.items():
            (config := configs[name]).out = str(out)
            try:
                table = record.run_experiment(config, studies, [f"experiment={name}", *overrides])
            except (InputError, FitError) as error:
                failed.append((name, error))
                parts.append(f"## {studies[name].title}\n\n**Not run.** {error}\n")
            else:
                stand_in = name in paper.stand_ins and config.data.file is None
                parts += _section(record.folder_of(config), table, claims, stand_in)
                if into is not None:
                    files = pages.fill(into, name, to_markdown(table, studies[name].models_as_rows))
                    named = ", ".join(file.name for file in files) or "no page"
                    announce(True, f"<!-- {name} --> is filled in {named} of {into}")
            write_whole(page, "\n".join(parts))
    if failed:
        names = ", ".join(name for name, _ in failed)
        raise BigspatialError(f"{page} lacks {names}. The first said: {failed[0][1]}")
    return page


def _section(
    folder: Path, table: pd.DataFrame, claims: Sequence[Claim], stand_in: bool
) -> list[str]:
    title, _, rest = (folder / "table.md").read_text(encoding="utf-8").partition("\n")
    parts = [f"#{title}\n"]
    if claims:
        rows = [("claim", "verdict", "evidence"), ("---",) * 3]
        rows += [(claim.text, *claim.verdict(table, stand_in)) for claim in claims]
        parts.append("".join(f"| {' | '.join(row)} |\n" for row in rows))
    cells = json.loads((folder / "record.json").read_text(encoding="utf-8"))["cells"]
    minutes = sum(cell["seconds"] for cell in cells) / 60
    parts += [rest.lstrip(), f"Its {len(cells)} cells took {minutes:.1f} minutes in all.\n"]
    figures = sorted(folder.glob("*.png"))
    return parts + [f"![{file.stem}]({folder.name}/{file.name})\n" for file in figures]
