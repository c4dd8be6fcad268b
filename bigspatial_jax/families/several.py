"""Responses, or the components of one, that each have their own family."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np
from numpyro.distributions import Distribution

from bigspatial_jax.families.base import (
    AbstractFamily,
    AbstractLikelihood,
    Distributions,
)
from bigspatial_jax.families.mixture import Mixture


class AbstractSeveral(AbstractLikelihood):
    """A member's estimated field is called by its name and the member's label, if it has one."""

    needs = AbstractFamily.needs

    members: eqx.AbstractVar[tuple[AbstractFamily, ...]]
    labels: eqx.AbstractVar[tuple[str, ...]]
    # Whether the column of trials or exposures is that member's.
    sized: eqx.AbstractVar[tuple[bool, ...]]

    def _names(self, response: int) -> dict[str, str]:
        label = f"[{self.labels[response]}]" if self.labels[response] else ""
        return {name: name + label for name in self.members[response].default_priors()}

    def _merged(self, method: str) -> dict[str, Any]:
        found = [getattr(each, method)() for each in self.members]
        return {self._names(k)[n]: v for k, own in enumerate(found) for n, v in own.items()}

    def default_priors(self) -> dict[str, Distribution]:
        return self._merged("default_priors")

    def starts(self) -> dict[str, Any]:
        return self._merged("starts")

    def at(self, values: Mapping[str, Any]) -> Self:
        own = [
            {n: values[full] for n, full in self._names(k).items()}
            for k in range(len(self.members))
        ]
        return self._with([each.at(v) for each, v in zip(self.members, own, strict=True)])

    def scaled(self, variances: Sequence[float], means: Sequence[float]) -> Self:
        return self._with([m.scaled(variances[k:], means[k:]) for k, m in enumerate(self.members)])

    def _with(self, members: Sequence[AbstractFamily]) -> Self:
        return eqx.tree_at(lambda several: several.members, self, tuple(members))

    def member(self, response: int) -> Any:
        return self.members[response]

    def is_sized(self, response: int) -> bool:
        return self.sized[response]

    def shown(self, response: np.ndarray, size: Any) -> np.ndarray:
        raise NotImplementedError("Ask a member.")

    def trend_prior(self, response: np.ndarray, size: Any) -> tuple[float, float, float]:
        raise NotImplementedError("Ask a member.")

    def distributions(self, predictor: Mixture, size: Any, latent: bool) -> Distributions:
        raise NotImplementedError("Ask a member.")


class Several(AbstractSeveral):
    """A family for each response."""

    takes = ("link", "trials", "exposure")

    members: tuple[AbstractFamily, ...]
    labels: tuple[str, ...] = eqx.field(static=True)
    sized: tuple[bool, ...] = eqx.field(static=True)
