"""The Python examples in the manual run, page by page."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.filterwarnings("error::bigspatial_jax.ConvergenceWarning")
@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run_and_converge(page, frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = frame.assign(z=frame["z"] - 0.02 * frame["elevation"] - 1.5 * (frame["soil"] == "sand"))
    names = {"__name__": "example", "train": frame[:100], "sites": frame[100:]}
    for block in EXAMPLES[page]:
        exec(block, names)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
        for target, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)", page.read_text(encoding="utf-8")):
            text = (page.parent / target if target else page).read_text(encoding="utf-8").lower()
            headings = [re.sub(r"[^\w -]", "", each) for each in re.findall("^#+ (.*)", text, re.M)]
            assert anchor in [each.replace(" ", "-") for each in headings], (page.name, anchor)


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\(docs/([^)#]+)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert {page.name for page in (ROOT / "docs").glob("*.md")} <= {*listed}


def test_the_source_files_that_the_manual_names_exist():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name in re.findall(r"(?:\w+/)+\w+\.py\b", page.read_text(encoding="utf-8")):
            assert (ROOT / name).exists() or (ROOT / "bigspatial_jax" / name).exists(), name


def test_a_model_and_a_family_of_your_own_each_take_under_60_lines():
    for base in ("bsj.AbstractCovarianceModel", "bsj.AbstractFamily"):
        (block,) = (each for each in EXAMPLES["composing.md"] if base in each)
        assert len(block.splitlines()) < 60
