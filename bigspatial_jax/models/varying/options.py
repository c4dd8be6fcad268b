"""The options of the varying model."""

from collections.abc import Iterator
from typing import Any

from bigspatial_jax.base.abilities import Ability, Trait, all_but
from bigspatial_jax.base.errors import InputError
from bigspatial_jax.base.parts import Given
from bigspatial_jax.models.options import BasisOptions, ReadingOptions, VaryOptions

# What can vary, and the prior mode of its weights' standard deviation.
TYPICAL_SPREAD = {
    "variance": 0.15,
    "range": 0.07,
    "anisotropy": 0.03,
    "range_1": 0.07,
    "range_2": 0.07,
    "angle": 0.07,
    "smoothness": 0.03,
    "nugget": 0.1,
}


class VaryingOptions(ReadingOptions, BasisOptions, VaryOptions):
    """What varies, and through which basis and columns."""

    # With fewer rows, a covariance that varies is seldom worth its time.
    tried_from = 1000

    def check(self, given: Given) -> None:
        super().check(given)
        for name in set(self.vary) - set(TYPICAL_SPREAD):
            raise InputError(f"{name!r} cannot vary; these can: {', '.join(TYPICAL_SPREAD)}.")
        if given["responses"] and (self.vary or self.vary_with):
            raise InputError(
                "For several responses, model varying varies the loadings; it has no vary."
            )

    def traits(self, given: Given) -> Iterator[Trait]:
        yield Trait("model varying", "model", all_but(Ability.STATIONARY, Ability.FEW_PARAMETERS))

    def requests(self, given: Given) -> dict[str, Any]:
        return super().requests(given) | {"varying_loadings": bool(given["responses"])}
