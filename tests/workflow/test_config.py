import json

import numpy as np
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.cli.main import main
from bigspatial_jax.options.config import overlay, read_config

CONFIG = """
defaults:
  - covariance: isotropic
  - approximation: mpp
covariance:
  priors:
    range: Uniform(0.9, 1.0)
    nugget: InverseGamma(2, rate=0.2)
approximation:
  knots: null
  knots_file: knots.csv
sampler:
  method: laplace
seed: 7
"""


def test_a_config_names_groups_priors_and_knots_and_options_win(frame, tmp_path, capsys):
    (tmp_path / "model.yml").write_text(CONFIG)
    frame.to_csv(tmp_path / "train.csv", index=False)
    frame[["y", "x"]][:6].to_csv(tmp_path / "knots.csv", index=False)
    words = "fit {0}/train.csv --coords x,y --response z --out {0}/run --config {0}/model.yml"
    assert main([*words.format(tmp_path).split(), "--method", "map", "--fix", "nugget=0.3"]) == 0
    (tmp_path / "knots.csv").unlink()
    capsys.readouterr()
    main(["summary", str(tmp_path / "run"), "--json"])
    found = json.loads(capsys.readouterr().out)
    assert found["model"].endswith(
        "isotropic Matérn, smoothness 0.5; modified predictive process, 6 knots; map"
    )
    assert 0.9 < found["parameters"]["range"]["mean"] < 1.0
    assert found["parameters"]["nugget"]["mean"] == 0.3
    fitted = bsj.load(tmp_path / "run")
    assert fitted.problem.options.seed == 7
    np.testing.assert_array_equal(fitted.plan.knots, np.unique(frame[["x", "y"]][:6], axis=0))


@pytest.mark.parametrize(
    ("given", "gone"),
    [
        ({"approx": "exact"}, "knots"),
        ({"knots_file": "k.csv"}, "knots"),
        ({"fix": {"smoothness": 1}}, "smoothness"),
    ],
)
def test_an_option_removes_the_settings_that_it_supersedes(given, gone):
    base = {"approx": "mpp", "knots": 144, "smoothness": "0.5", "fix": {}, "priors": {}}
    assert overlay(base, given) == {
        key: value for key, value in (base | given).items() if key != gone
    }


def test_a_plain_config_sets_only_what_it_names(tmp_path):
    (tmp_path / "c.yaml").write_text("\ufeffsampler:\r\n  chains: 2\r\n", encoding="utf-8")
    assert read_config(tmp_path / "c.yaml") == {"seed": 0, "chains": 2, "priors": {}, "fix": {}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sampler: {chain: 2}", "sampler.chain"),
        ("samplers: {chains: 2}", "samplers"),
        ("sampler: {chains: many}", "sampler.chains"),
        ("defaults: [{sampler: gibbs}]", "sampler/gibbs"),
        ("sampler: [", "Cannot read the config"),
        ("approximation: mpp", r"defaults: \[approximation: mpp\]"),
        ("covariance: {smothness: 1}", "the keys are model, isotropic, smoothness"),
        ("covariance: {priors: {range: 'Uniform(9, 1)'}}", "prior of range"),
        ("- 1", "must map group names"),
        ("covariance: {priors: {range: 'Gama(1, 1)'}}", "no distribution Gama"),
        ("covariance: {priors: {range: 'Gamma(-1, 1)'}}", "prior of range"),
        ("covariance: {priors: {range: 'Gamma(print(1))'}}", "prior of range"),
        ("covariance: {vary: [range]}", "needs regions"),
        ("approximation: {knot_design: lattice}", "needs a number of knots"),
        ("approximation: {knots_file: absent.csv}", "absent.csv"),
    ],
)
def test_mistakes_are_named(frame, tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(bsj.InputError, match=message):
        bsj.fit(frame, "x,y", "z", config=tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("base", "top", "kept"),
    [
        ({"approx": "mpp"}, {"taper": None}, {"approx"}),
        ({"taper": 1.0}, {"approx": "fsa"}, set()),
        ({"approx": "taper", "taper": 1.0}, {"block_size": 16}, set()),
        ({"approx": "fsa", "neighbors": 8}, {"taper": 1.0}, set()),
        ({"knots": "random", "max_knots": 9, "priors": {"n_knots": "P"}}, {"knots": 4}, set()),
        ({"knots": "random", "priors": {"n_knots": "P"}}, {"approx": "exact"}, set()),
        ({"model": "varying", "basis": 20, "vary": ["range"]}, {"model": "stationary"}, set()),
    ],
)
def test_an_option_removes_the_settings_that_it_rules_out(base, top, kept):
    merged = overlay({"fix": {}, "priors": {}} | base, top)
    assert not merged.pop("priors") | merged.pop("fix")
    assert merged == top | {key: base[key] for key in kept}
