"""The options that choose the terms of the mean."""

from bigspatial_jax.base import NAMES, Given, InputError, Part, count, option

_HIGHEST_DEGREE = 40


class TermOptions(Part):
    """The intercept is always there."""

    title = "terms of the mean"

    covariates: tuple[str, ...] = option(NAMES, "numeric or text columns", config=None)
    harmonics: int | None = option(count(0), "spherical harmonics", metavar="DEGREE")

    def check(self, given: Given) -> None:
        if self.harmonics and not given["lonlat"]:
            raise InputError("harmonics are functions on the sphere, so they need lonlat.")
        if (self.harmonics or 0) > _HIGHEST_DEGREE:
            raise InputError(f"harmonics is a degree, of at most {_HIGHEST_DEGREE}.")
