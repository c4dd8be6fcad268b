"""The options that choose the terms of the mean."""

from bigspatial_jax.base import (
    COLUMN,
    NAMES,
    Ability,
    Given,
    InputError,
    Part,
    Trait,
    Traits,
    count,
    option,
)
from bigspatial_jax.base.parts import one_of

_HIGHEST_DEGREE = 40
# Among the groups, this name stands for the distinct places, unless the table has such a column.
STATIONS = "station_effect"


class TermOptions(Part):
    """The intercept is always there."""

    title = "terms of the mean"

    covariates: tuple[str, ...] = option(NAMES, "numeric or text columns", config=None)
    factors: tuple[str, ...] = option(NAMES, "numeric columns to take as categories")
    splines: tuple[str, ...] = option(NAMES, "columns whose effects are smooth curves")
    groups: tuple[str, ...] = option(NAMES, "labels with a random effect each; A/B nests B in A")
    station_effects: str | None = option(
        one_of("auto", "none"), "default auto: a random effect for each place, if repeats show one"
    )
    offset: str | None = option(COLUMN, "added as it is, on the link's scale")
    harmonics: int | None = option(count(0), "spherical harmonics", metavar="DEGREE")

    @property
    def fixed_effects(self) -> tuple[str, ...]:
        """The columns that have a slope, or an effect for each level."""
        return tuple(dict.fromkeys(self.covariates + self.factors + self.splines))

    def check(self, given: Given) -> None:
        if self.harmonics and not given["lonlat"]:
            raise InputError("harmonics are functions on the sphere, so they need lonlat.")
        if (self.harmonics or 0) > _HIGHEST_DEGREE:
            raise InputError(f"harmonics is a degree, of at most {_HIGHEST_DEGREE}.")
        for name in {*self.factors} & {*self.splines}:
            raise InputError(f"{name!r} cannot be among both the factors and the splines.")
        for name in {*self.factors} & {*given["coords"]}:
            raise InputError(f"{name!r} is a coordinate, so it cannot be a factor.")
        if self.offset in self.fixed_effects:
            raise InputError(f"{self.offset!r} is the offset, whose slope is 1; it needs no other.")

    def traits(self, given: Given) -> Traits:
        needs = Ability.FIXED_PARAMETERS, Ability.FIXED_KNOTS, Ability.POSTERIOR
        for name in (name for name in ("groups", "splines") if given[name]):
            yield Trait(name, needs=needs, plural=True)
        if self.offset:
            yield Trait("an offset", needs=[Ability.POSTERIOR])
