"""The options of a covariance for each of some given regions."""

from bigspatial_jax.base import COLUMN, Ability, Given, InputError, Trait, Traits, all_but, option
from bigspatial_jax.models.options import VaryOptions


class RegionOptions(VaryOptions):
    """`regions` is a column of labels."""

    triggers = ("regions",)

    regions: str | None = option(COLUMN, "a label for regions that each have their own covariance")

    def check(self, given: Given) -> None:
        for name in set(self.vary) - {"variance", "range"}:
            raise InputError(f"Only variance and range can vary between regions, not {name!r}.")

    def traits(self, given: Given) -> Traits:
        nearest = "that column among the covariates, or in vary_with under model varying"
        offers = all_but(Ability.STATIONARY)
        yield Trait("regions", "model", offers, [Ability.STATIONARY], nearest, plural=True)

    def requests(self, given: Given) -> Given:
        return {"regions": self.regions}
