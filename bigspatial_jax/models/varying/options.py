"""The options of the varying model."""

from bigspatial_jax.base import Ability, Given, InputError, Trait, Traits, all_but
from bigspatial_jax.models.options import BasisOptions, ReadingOptions, VaryOptions

# What can vary, and the prior mode of its weights' standard deviation.
TYPICAL_SPREAD = {"variance": 0.15, "range": 0.07, "anisotropy": 0.03}
TYPICAL_SPREAD |= dict.fromkeys(("range_1", "range_2", "angle"), 0.07)
TYPICAL_SPREAD |= {"smoothness": 0.03, "nugget": 0.1}


class VaryingOptions(ReadingOptions, BasisOptions, VaryOptions):
    """What varies, and through which basis and columns."""

    # With fewer rows, a covariance that varies is seldom worth its time.
    tried_from = 1000

    def check(self, given: Given) -> None:
        super().check(given)
        for name in set(self.vary) - set(TYPICAL_SPREAD):
            raise InputError(f"{name!r} cannot vary; these can: {', '.join(TYPICAL_SPREAD)}.")
        if (given["responses"] or given["components"]) and (self.vary or self.vary_with):
            raise InputError(
                "For several responses, model varying varies the loadings; it has no vary."
            )

    def traits(self, given: Given) -> Traits:
        yield Trait("model varying", "model", all_but(Ability.STATIONARY, Ability.FEW_PARAMETERS))

    def requests(self, given: Given) -> Given:
        return {
            **super().requests(given),
            "varying_loadings": bool(given["responses"] or given["components"]),
        }
