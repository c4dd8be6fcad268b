"""The options of a covariance for each of some given regions."""

from collections.abc import Iterator
from typing import Any

from bigspatial_jax.base.abilities import Ability, Trait, all_but
from bigspatial_jax.base.errors import InputError
from bigspatial_jax.base.parts import COLUMN, Given, option
from bigspatial_jax.models.options import VaryOptions


class RegionOptions(VaryOptions):
    """`regions` is a column of labels."""

    triggers = ("regions",)

    regions: str | None = option(COLUMN, "a label for regions that each have their own covariance")

    def check(self, given: Given) -> None:
        for name in set(self.vary) - {"variance", "range"}:
            raise InputError(f"Only variance and range can vary between regions, not {name!r}.")

    def traits(self, given: Given) -> Iterator[Trait]:
        nearest = "that column among the covariates, or in vary_with under model varying"
        offers = all_but(Ability.STATIONARY)
        yield Trait("regions", "model", offers, [Ability.STATIONARY], nearest, plural=True)

    def requests(self, given: Given) -> dict[str, Any]:
        return {"regions": self.regions}
