"""An effort that was not logged is refused as an offset, and a logged one never is."""

import numpy as np
import pytest

import bigspatial_jax as bsj
from tests.data.posing import draws, field, pose, said

EFFORTS = ((1.0, 8.0), (300.0, 3600.0), (0.005, 0.08))


def fished(draw, family="negative-binomial", power=1.0, level=10.0):
    rng, frame = field(draw, 300)
    frame["effort"] = rng.uniform(*EFFORTS[draw % 3], len(frame))
    frame["depth"] = rng.normal(size=len(frame)) + frame["effort"] / frame["effort"].std()
    effect = (frame["effort"] / frame["effort"].mean()) ** power
    mean = level * effect * np.exp(frame["z"] + 0.3 * (frame["depth"] - frame["depth"].mean()))
    amounts = rng.gamma(3, mean / 3)
    frame["z"] = rng.poisson(amounts) if family == "negative-binomial" else amounts
    return frame.assign(logged=np.log(frame["effort"]), raised=np.log(frame["effort"]) + 9)


@draws
@pytest.mark.parametrize("family", ["negative-binomial", "tweedie"])
def test_a_raw_effort_is_refused_unless_it_is_kept(draw, family):
    frame, options = fished(draw, family), {"family": family, "covariates": "depth"}
    with pytest.raises(bsj.InputError, match=r"--exposure effort.*--keep offset"):
        pose(frame, offset="effort", **options)
    assert pose(frame, offset="effort", keep="offset", **options).design.offset == "effort"


def test_a_raw_effort_is_refused_under_a_log_transform():
    with pytest.raises(bsj.InputError, match="take its logarithm"):
        pose(fished(0, "gamma"), offset="effort", transform="log", covariates="depth")


@draws
@pytest.mark.parametrize(("power", "level"), [(1.0, 10.0), (1.0, 0.2), (0.7, 50.0), (1.5, 5.0)])
def test_a_logged_effort_passes_without_a_word(draw, power, level):
    frame = fished(draw, power=power, level=level)
    for offset in ("logged", "raised"):
        assert (
            said(pose(frame, offset=offset, family="negative-binomial", covariates="depth")) == ""
        )
