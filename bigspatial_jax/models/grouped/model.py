"""The covariance of a field plus the effects of some coded groups."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bigspatial_jax.covariance.base import (
    AbstractCovariance,
    Local,
    Site,
    Summand,
    Value,
    WhiteNoise,
)
from bigspatial_jax.covariance.fields import AbstractField, LeadingField
from bigspatial_jax.data import Design
from bigspatial_jax.models.base import Model
from bigspatial_jax.posterior import AbstractCovarianceModel, AbstractWrapper, Values


class WithGroups(AbstractCovariance):
    """`base`, plus sds[g]² between two sites that have the same code for group g.

    The codes end a site. A code of 0 is no level, and one with a fraction leaves out `base`.
    """

    base: AbstractCovariance
    sds: Float[Array, " groups"]

    def localize(self, site: Site) -> Local:
        marks = site[-len(self.sds) :]
        codes = jnp.round(marks)
        field = 1.0 * jnp.all(marks == codes)
        return (
            self.base.localize(site[: -len(marks)]),
            field,
            list(codes),
            list(self.sds * (codes > 0)),
        )

    def pair(self, a: Local, b: Local) -> Value:
        # Arithmetic on whole numbers, because a choice would stop XLA from vectorising.
        same = (jnp.maximum(1 - jnp.abs(p - q), 0.0) for p, q in zip(a[2], b[2], strict=True))
        shared = sum(p * q * each for p, q, each in zip(a[3], b[3], same, strict=True))
        return self.base.pair(a[0], b[0]) * a[1] * b[1] + shared

    def summands(self, sites: Float[Array, "n d"]) -> list[Summand]:
        first = sites.shape[1] - len(self.sds)
        effects = [
            Summand(WhiteNoise(), (column,), sd * (sites[:, column] > 0))
            for column, sd in enumerate(self.sds, start=first)
        ]
        return self.base.summands(sites[:, :first]) + effects


class GroupedModel(AbstractWrapper):
    """`within`, and a group for each of these `spreads`, whose priors are those of the terms."""

    within: AbstractCovarianceModel
    spreads: tuple[str, ...] = eqx.field(static=True)

    def build(self, values: Values) -> AbstractCovariance:
        return WithGroups(self.within.build(values), jnp.stack([values[n] for n in self.spreads]))

    def nugget(self, values: Values) -> AbstractField:
        return LeadingField(self.within.nugget(values), len(self.spreads))

    def fields(self, values: Values) -> dict[str, AbstractField]:
        return {
            n: LeadingField(f, len(self.spreads)) for n, f in self.within.fields(values).items()
        }

    def metric(self, values: Values) -> Float[np.ndarray, "k d"] | None:
        return self.within.metric(values)

    def views(self, metric: np.ndarray, sites: np.ndarray) -> list[np.ndarray]:
        """And for each group that spans several places, one that keeps to a site's own level."""
        count = len(self.spreads)
        inner = self.within.views(metric[:, :-count], sites[:, :-count])
        found = [np.pad(view, ((0, 0), (0, count))) for view in inner]
        apart = 4 * np.linalg.norm(np.ptp(sites @ found[0].T, axis=0))
        for axis in np.eye(sites.shape[1])[-count:]:
            if len(np.unique(sites @ axis)) < len(sites):
                found.append(np.vstack([found[0], apart * axis]))
        return found


def _grouped(
    within: AbstractCovarianceModel, _: Any, design: Design, __: Any
) -> AbstractCovarianceModel:
    spreads = tuple(group.spread for group in design.coded)
    return GroupedModel(within, spreads) if spreads else within


MODEL = Model(_grouped)
