"""A later flag never silently undoes an earlier one."""

import shlex

import pytest

from bigspatial_jax.cli.parser import parse

FIT = "fit a.csv --out run --coords x,y --response z"
PREDICT = "predict run a.csv --out b.csv"


@pytest.mark.parametrize(
    ("repeated", "joined"),
    [
        (f"{FIT} --covariates a --covariates=b,c --covar d", f"{FIT} --covariates a,b,c,d"),
        (f"{FIT} --missing -99 --missing -8888", f"{FIT} --missing -99,-8888"),
        (f"{FIT} --groups a --splines b --groups c", f"{FIT} --groups a,c --splines b"),
        (f"{FIT} --response w", f"{FIT},w"),
        (f"{FIT} --seed 1 --seed 1 --coords x,y", f"{FIT} --seed 1"),
        (f"{PREDICT} --quantiles 0.1 --quantiles 0.9", f"{PREDICT} --quantiles 0.1,0.9"),
        ("aggregate run a.csv --by year --by zone", "aggregate run a.csv --by year,zone"),
    ],
)
def test_lists_add_up(repeated, joined):
    assert parse(repeated.split()) == parse(joined.split())


@pytest.mark.parametrize(
    "words",
    [
        f"{FIT} --family poisson --family gamma",
        f"{FIT} --offset a --offset b",
        f"{FIT} --out other",
        f"{FIT} --fix nugget=0 --fix nugget=1",
        f"{FIT} --rename a=b --rename a=c",
        f"{PREDICT} --threshold 1 --threshold 2",
        f"{PREDICT} --seed 0 --seed 1",
        f"{PREDICT} --at year=2019 --at year=2020",
        "predict run --out b.csv --grid 1 --grid 2",
        "cv a.csv --coords x,y --response z --compare 'a=--knots 1 --knots 2'",
        "cv a.csv --coords x,y --response z --compare a=--isotropic --compare a=--lonlat",
        "reproduce --set seed=1 --set seed=2",
    ],
)
def test_two_values_for_one_setting_are_refused(words, capsys):
    with pytest.raises(SystemExit, match="2"):
        parse(shlex.split(words))
    assert "given tw" in capsys.readouterr().err
