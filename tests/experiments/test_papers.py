"""One page for a paper: its verdicts, and the published values that it shows."""

import dataclasses
import re

import pandas as pd
import pytest
from bigspatial_jax.experiments import STUDIES, claims

from bigspatial_jax.cli.main import main
from bigspatial_jax.harness import schema
from bigspatial_jax.harness.claims import Claim
from bigspatial_jax.harness.study import Cell, Outcome
from bigspatial_jax.harness.table import build_table
from bigspatial_jax.options.config import composed, typed


def table_of(**columns):
    cells = [Cell(name, 0, None, 0) for name in columns]
    return build_table(cells, [Outcome({"τ²": each}) for each in columns.values()], {}, {"τ²": 0.2})


def test_a_verdict_follows_the_table_and_gives_its_evidence():
    table = table_of(few=(0.5, 0.4, 0.6), many=(0.25, 0.15, 0.3))
    falls = Claim("", lambda at: at.rising("τ²", "many", "few"), "unused")
    assert falls.verdict(table, False)[0] == "reproduced"
    assert falls.verdict(table, True)[0] == "stand-in data, on which it holds"
    assert falls.verdict(table_of(few=(0.1,), many=(0.2,)), False)[0].startswith("**not")
    assert Claim("", lambda at: at.covers("many", "τ²")).verdict(table, False)[0] == "reproduced"
    assert Claim("", lambda at: at.covers("few", "τ²"), "too few").verdict(table, False) == (
        "**not reproduced**: too few",
        "τ² of few 0.500 (0.400, 0.600)",
    )
    assert Claim("", lambda at: at("all", "τ²") > 0).verdict(table, False)[0] == "not run"


class Anything:
    """Entries that note the columns asked of them, and let every comparison go on."""

    def __init__(self):
        self.columns = set()

    def __call__(self, column, row):
        self.columns.add(column)
        return 1.0

    def rising(self, row, *columns):
        return all(self(column, row) for column in columns)

    def covers(self, column, *rows):
        return bool(self(column, rows))


@pytest.mark.parametrize("paper", claims.PAPERS)
def test_every_experiment_of_a_paper_is_run_and_its_claims_name_its_columns(paper):
    schema.register()
    experiments = claims.PAPERS[paper].experiments
    assert {name for name in STUDIES if name.startswith(paper)} == {*experiments}
    for name, listed in experiments.items():
        config, asked = (
            typed(schema.RunConfig, composed("config", [f"experiment={name}"])),
            Anything(),
        )
        for claim in listed:
            claim.holds(asked)
        assert asked.columns <= {*config.experiment.columns, *STUDIES[name].contrasts}, name


def test_the_page_has_what_ran_and_names_what_could_not(tmp_path, monkeypatch, capsys):
    whole = claims.PAPERS["banerjee"]
    some = {name: whole.experiments[name] for name in ("banerjee_table5", "banerjee_covariance")}
    monkeypatch.setitem(claims.PAPERS, "banerjee", dataclasses.replace(whole, experiments=some))
    monkeypatch.setenv("BIGSPATIAL_DATA", str(tmp_path))
    for said in ("lacks banerjee_table5", "8 of 8 cells are already finished"):
        assert main(["reproduce", "banerjee", "--out", str(tmp_path)]) == 1
        assert said in capsys.readouterr().err
    page = (tmp_path / "banerjee-quick.md").read_text(encoding="utf-8")
    assert re.search(r"Not run\.\*\* .*bcef", page)
    kept = pd.read_csv(next(tmp_path.glob("*/table.csv")), index_col=["column", "row"])["ours"]
    assert f"| reproduced | variance kept of smoothness_0.5 {kept.iloc[0]:.3f};" in page
    assert [(tmp_path / name).exists() for name in re.findall(r"\]\((.*)\)", page)] == [True, True]
    assert main(["reproduce", "yan"]) == 1
    assert "choose among banerjee" in capsys.readouterr().err


def test_one_experiments_table_goes_to_its_closed_marks_and_nowhere_else(tmp_path, capsys):
    mark, other = (
        "<!-- banerjee_covariance -->\n",
        "prose\n<!-- other -->\n| kept |\n<!-- end -->\n",
    )
    (tmp_path / "closed.md").write_text(f"{mark}| old |\n<!-- end -->\n{other}", encoding="utf-8")
    (tmp_path / "open.md").write_text(mark + other, encoding="utf-8")
    words = ["reproduce", "banerjee_covariance", "--out", str(tmp_path / "runs"), "--into"]
    assert main([*words, str(tmp_path / "closed.md")]) == 1
    assert "is no folder" in capsys.readouterr().err
    assert main([*words, str(tmp_path)]) == 0
    (written,) = tmp_path.glob("runs/*/table.md")
    table = written.read_text(encoding="utf-8").split("\n\n")[1]
    filled = f"{mark}{table}\n<!-- end -->\n{other}"
    assert (tmp_path / "closed.md").read_text(encoding="utf-8") == filled
    assert (tmp_path / "open.md").read_text(encoding="utf-8") == mark + other


def test_a_table_has_the_mean_score_but_the_checks_of_the_worst_replicate():
    cells = [Cell("a", replicate, None, 0) for replicate in range(2)]
    outcomes = [
        Outcome({"MSPE": (1.0,), "R-hat": (1.0,), "ESS": (900.0,)}),
        Outcome({"MSPE": (3.0,), "R-hat": (1.08,), "ESS": (20.0,)}),
    ]
    table = build_table(cells, outcomes, {}, {}).set_index("row")
    assert table["ours"].to_dict() == {"MSPE": 2.0, "R-hat": 1.08, "ESS": 20.0}
    assert table["mc_error"].dropna().to_dict() == {"MSPE": 1.0}
