"""A Matérn for each leaf of a tree, knitted into one (Konomi, Sang and Mallick 2014)."""

from collections.abc import Callable, Collection, Sequence
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.fields import AbstractField
from bigspatial_jax.data.observations import Observations, Scales
from bigspatial_jax.models.regional.model import RegionalModel
from bigspatial_jax.models.treed.notation import require_enough
from bigspatial_jax.models.treed.prior import TreePrior
from bigspatial_jax.models.treed.tree import Chart, Separated, Tree, TreeField, charted
from bigspatial_jax.posterior import Draws, Trend, Values, as_draws, picked
from bigspatial_jax.posterior.covariance_model import (
    AbstractCovarianceModel,
    Labels,
    axial_difference,
)

# The names under which a random tree, and each region's share of the sites, go with the values.
TREE_VALUES = ("tree_axis", "tree_cut", "tree_region")
SHARES = "tree_shares"

# From a value for each region to the field that has them.
Lookup = Callable[[Array], AbstractField]


class TreedModel(AbstractCovarianceModel):
    """The parameters of `regional`, whose regions are numbered leaves, used or not.

    Without a `prior` the `tree` is fixed. With one, it is only a start, and the values hold their
    own. `separate` regions are independent of each other.
    """

    regional: RegionalModel
    chart: Chart
    tree: Tree
    prior: TreePrior | None
    separate: bool = eqx.field(static=True)

    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        return self.regional.default_priors(scales)

    def guesses(self, scales: Scales) -> list[dict[str, np.ndarray]]:
        return self.regional.guesses(scales)

    def tree_of(self, values: Values) -> Tree:
        """The tree at these values."""
        return self.tree if self.prior is None else Tree(*(values[name] for name in TREE_VALUES))

    def _lookup(self, values: Values) -> Lookup:
        return partial(TreeField, tree=self.tree_of(values), chart=self.chart)

    def build(self, values: Values, lookup: Lookup | None = None) -> AbstractCovariance:
        """Equations 2 and 3. With another `lookup`, a site finds its region in another way."""
        lookup = lookup or self._lookup(values)
        knitted = self.regional.build(values, lookup)
        return self.apart(knitted, lookup) if self.separate else knitted

    def apart(self, covariance: AbstractCovariance, lookup: Lookup) -> Separated:
        """Zero between the regions."""
        return Separated(covariance, lookup(jnp.arange(len(self.regional.regions), dtype=float)))

    def nuggets(self, values: Values) -> Float[Array, " regions"]:
        """The nugget of each region."""
        return jnp.broadcast_to(values["nugget"], (len(self.regional.regions),))

    def nugget(self, values: Values) -> AbstractField:
        return self._lookup(values)(self.nuggets(values))

    def fields(self, values: Values) -> dict[str, AbstractField]:
        knitted = self.regional.build(values, self._lookup(values))
        own = {"variance": knitted.variance, "kernel": knitted.kernel}
        return own | {"nugget": self.nugget(values)}

    def describe(self) -> str:
        regional, joined = self.regional, "separate" if self.separate else "knitted"
        count = "a random tree of" if self.prior else len(regional.regions)
        return (
            f"{regional.within.describe()}, {'/'.join(regional.vary)} by {count} {joined} regions"
        )

    def report(self, draws: Draws) -> Draws:
        """For a random tree, whose regions have no lasting names: means over the sites."""
        shown = {name: v for name, v in draws.items() if name not in (*TREE_VALUES, SHARES)}
        if self.prior is None:
            count = np.full(draws["nugget"].shape[:2], len(self.regional.regions))
            return self.regional.report(shown) | {"n_regions": count}
        count = np.sum(draws["tree_region"] >= 0, axis=-1)
        return self.regional.report(self._averaged(shown, draws[SHARES])) | {"n_regions": count}

    def _averaged(self, draws: Draws, shares: Float[np.ndarray, "chain draw regions"]) -> Draws:
        def average(name: str, values: np.ndarray) -> np.ndarray:
            if name == "log_stretch":
                return np.sum(shares[..., None] * values, axis=2)
            if name == "angle":
                turns = np.sum(shares * np.exp(2j * np.radians(values)), axis=2)
                plain = np.sum(shares * values, axis=2)
                return plain + axial_difference(np.angle(turns, deg=True) / 2 - plain)
            return np.prod(values**shares, axis=2)

        return {n: average(n, v) if self.regional.varies(n) else v for n, v in draws.items()}

    def labels(self, name: str) -> Labels:
        return (self.regional.within if self.prior else self.regional).labels(name)

    def _typical(self, values: Values) -> Values:
        count = len(self.regional.regions)
        return picked(self._averaged(as_draws(values), np.full((1, 1, count), 1 / count)), [0])[0]

    def metric(self, values: Values) -> Float[np.ndarray, "k d"] | None:
        return self.regional.within.metric(self._typical(values))

    def in_ranges(self, values: Values, dimension: int) -> Float[Array, "d d"]:
        return self.regional.within.in_ranges(self._typical(values), dimension)

    def axis_lengths(self) -> Float[np.ndarray, " d"] | None:
        return self.regional.axis_lengths()

    def smooth(self) -> bool:
        return self.regional.smooth()

    def settable(self, names: Collection[str]) -> list[str]:
        return self.regional.settable(names)

    def certain(self) -> Collection[str]:
        return ("n_regions",)

    def probed(self) -> Collection[str]:
        return self.regional.vary if self.prior else ()

    def require_knots(self, knots: np.ndarray, data: Observations, trend: Trend) -> None:
        require_knots(self, knots, self.regional.within.axis_names)


def require_knots(model: TreedModel, knots: Float[np.ndarray, "m d"], names: Sequence[str]) -> None:
    """Refuse a starting tree that has too few of these knots in some region."""
    if least := model.prior.min_knots if model.prior else 0:
        if len(knots) < least:
            raise InputError(f"min_knots is {least}, but there are {len(knots)} knots.")
        require_enough(model.tree, charted(model.chart, knots), least, "knots", names)
