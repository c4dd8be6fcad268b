"""The options of a researcher's own covariance, or own model."""

from typing import Any

from bigspatial_jax.base import Ability, Given, InputError, Kind, Trait, Traits, all_but, option
from bigspatial_jax.models.options import ReadingOptions


class CustomOptions(ReadingOptions):
    """`covariance` is an `AbstractCovariance`. An `AbstractCovarianceModel` comes as `model`."""

    triggers = ("covariance", "model")

    covariance: Any = option(Kind(Any, None), config=None)

    def check(self, given: Given) -> None:
        from bigspatial_jax.covariance.base import AbstractCovariance
        from bigspatial_jax.posterior.covariance_model import AbstractCovarianceModel

        if self.covariance is None and not isinstance(given["model"], AbstractCovarianceModel):
            raise InputError(
                f"model must be a name, or an instance of a subclass of AbstractCovarianceModel; "
                f"got {given['model']!r}. An AbstractCovariance goes in covariance."
            )
        if self.covariance is not None and not isinstance(self.covariance, AbstractCovariance):
            raise InputError("covariance must be an instance of a subclass of AbstractCovariance.")
        if self.covariance is not None and not isinstance(given["model"], str):
            raise InputError("Give your own model or your own covariance, not both.")
        if self.covariance is not None and self.vary_with:
            raise InputError(
                "vary_with is for a model; a covariance would take it for a coordinate."
            )
        if given["isotropic"] or given["smoothness"] is not None:
            raise InputError(
                "isotropic and smoothness describe the built-in model, not your covariance."
            )

    def traits(self, given: Given) -> Traits:
        if self.covariance is None:
            yield Trait("your own model", "model", given["model"].offers, given["model"].needs)
        else:
            offers, nearest = all_but(Ability.STATIONARY, Ability.COPIES), "one of them, not both"
            yield Trait("your own covariance", "model", offers, [Ability.STATIONARY], nearest)

    def requests(self, given: Given) -> Given:
        # The built-in Matérn is not used, so nothing is to be said of its anisotropy.
        return {**super().requests(given), "isotropic": True}
