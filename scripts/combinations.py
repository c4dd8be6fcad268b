"""Write the tables of docs/combinations.md from what the parts declare that they need and offer."""

import re
from pathlib import Path
from typing import Any

import bigspatial_jax as bsj
from bigspatial_jax.base.abilities import Ability
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.table import MODEL_NAMES, MODELS

PAGE = Path(__file__).parent.parent / "docs/combinations.md"
Choices = dict[str, dict[str, Any]]


class Own(bsj.AbstractCovarianceModel):
    """A researcher's model that declares nothing."""

    def default_priors(self, scales: Any) -> dict[str, Any]:
        return {}

    def build(self, values: Any) -> bsj.AbstractCovariance:
        return bsj.Matern()


# Each choice, with the keywords that ask for it.
FORMS: Choices = {
    "counts": {"family": "poisson"},
    "several responses": {"responses": "a,b"},
    "varying coefficients": {"varying_coefficients": "c"},
    "continuous time": {"time": "t"},
    "groups, splines": {"groups": "g"},
    "dynamic": {"time": "t", "time_model": "dynamic"},
}
SPATIAL: Choices = {f"model {name}": {"model": name} for name in MODEL_NAMES}
if "treed" in MODELS:
    SPATIAL["a fixed tree"] = {"model": "treed", "tree": "x/2", "fixed_tree": True}
SPATIAL |= {
    "regions": {"regions": "r"},
    "your own covariance": {"covariance": bsj.Matern()},
    "your own model": {"model": Own()},
}
SETTINGS: Choices = {
    **{f"approx {name}": {"approx": name} for name in ("exact", "fsa", "pp", "mpp")},
    "a taper": {"taper": 1.0},
    "random knots": {"knots": "random"},
    **{f"method {name}": {"method": name} for name in ("laplace", "map")},
    "a sampler of your choice": {"sampler": "nuts"},
    "float32": {"precision": "float32"},
    "noise_sd": {"noise_sd": "e"},
    "a nugget from the variogram": {"fix": {"nugget": "variogram"}},
}
GNEITING: Choices = {"gneiting": {"time": "t", "time_model": "gneiting"}}


def offered(keywords: dict[str, Any]) -> bool:
    """Whether the options are accepted."""
    try:
        Options("x,y", "z", **keywords)
    except bsj.InputError:
        return False
    return True


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _crossed(rows: Choices, columns: Choices) -> str:
    cells = [
        [name, *("yes" if offered(column | row) else "no" for column in columns.values())]
        for name, row in rows.items()
    ]
    return _table(["", *columns], cells)


def _reasons() -> str:
    choices = FORMS | GNEITING | SPATIAL | SETTINGS
    choices |= {"noise full": {"responses": "a,b", "noise": "full"}}
    traits = {
        trait.name.replace("family poisson", "counts"): trait
        for keywords in choices.values()
        for trait in Options("x,y", "z", **keywords).traits()
    }
    rows = []
    for ability in Ability:
        needing = [name for name, trait in traits.items() if ability in trait.needs]
        lacking = [name for name, trait in traits.items() if trait.lacks(ability)]
        if needing and lacking:
            rows.append([ability.words, ", ".join(needing), ", ".join(lacking)])
    return _table(["what is needed", "by", "and is not offered by"], rows)


def written(page: str) -> str:
    """The page, with each table that follows a marker written anew."""
    tables = {
        "forms": _crossed(SPATIAL | SETTINGS | dict(list(FORMS.items())[:4]), FORMS),
        "models": _crossed(SETTINGS | GNEITING, SPATIAL),
        "reasons": _reasons(),
    }
    marked = r"(<!-- generated: (\w+) -->\n\n)(?:\|.*\n)*"
    return re.sub(marked, lambda found: f"{found[1]}{tables[found[2]]}\n", page)


if __name__ == "__main__":
    PAGE.write_text(written(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
