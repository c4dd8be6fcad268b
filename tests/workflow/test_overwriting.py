"""Replacing a run leaves nothing of the old one, and never passes the old one off as the new."""

import pytest

from bigspatial_jax.cli.main import main
from bigspatial_jax.fitting import sampling
from bigspatial_jax.posterior import Problem

WORDS = "fit train.csv --coords x,y --response z --out run --overwrite --quiet --isotropic"


@pytest.fixture(autouse=True)
def old_run(frame, fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("train.csv", index=False)
    fitted.save("run")


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("stage", "begun"), [((Problem, "prepare"), False), ((sampling, "begin"), True)]
)
def test_resuming_is_advised_only_once_the_new_run_has_begun(
    stage, begun, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(*stage, interrupt)
    assert main(WORDS.split()) == 130
    assert ("bigspatial resume run" in capsys.readouterr().err) == begun
    assert (tmp_path / "run/result.npz").exists() != begun


def test_the_old_report_goes_with_the_old_run(tmp_path, monkeypatch):
    for name in ("report.html", "notes.txt"):
        (tmp_path / "run" / name).write_text("of the old run")
    monkeypatch.setattr(sampling, "begin", interrupt)
    main(WORDS.split())
    assert not (tmp_path / "run/report.html").exists()
    assert (tmp_path / "run/notes.txt").exists()
