"""Prior draws of a process: each of its independent terms apart, and block after block.

A conditional map subtracts the kriged prior draw from the prior draw, so any error in the draw's
covariance ends up as variance in the map. Neighbours screen one field well, and a sum of unlike
fields badly, such as one that lasts and one for each year.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bigspatial_jax.approximation.layout import lay_out, with_views
from bigspatial_jax.approximation.methods import require_memory
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.process import JITTER, SplitProcess
from bigspatial_jax.base.errors import FitError
from bigspatial_jax.covariance.base import AbstractCovariance, Summand, WhiteNoise, localize_all
from bigspatial_jax.covariance.spacetime import Separable
from bigspatial_jax.geometry.sites import distinct
from bigspatial_jax.runtime import AnyArray, linalg, map_rows
from bigspatial_jax.runtime.transforms import varying_alike
from bigspatial_jax.spectral.fields import has_spectrum

# Up to so many sites are drawn with one factorisation.
EXACT_UP_TO = 1500
# For sites too many to draw exactly.
_BLOCK_SIZE = 32
_NEIGHBORS = 96
# The least of these that will do. A very smooth field's rounding errors add up over many sites.
_JITTERS = JITTER * 10.0 ** np.arange(5)
# A separable field is drawn at every place and time, if that is at most so many values a site.
_MOST_SURPLUS = 32
_MOST_TIMES = 1500
# The most such values in memory at once.
_MOST_VALUES = 25_000_000

Sites = Float[np.ndarray, "n d"]
Metrics = Sequence[Float[np.ndarray, "_ d"]]
Fields = Float[np.ndarray, "n draws"]


class ResidualSimulator:
    """Draws what the knots leave of a process, at fixed sites. With no knots, the process.

    Neighbours are the nearest under the `metric` and under each of the further `views`. A process
    with knots is drawn term by term only if they stay at the places that are given in `knots`.
    """

    def __init__(
        self,
        sites: Sites,
        metric: Float[np.ndarray, "k d"],
        exact_up_to: int | None = None,
        views: Sequence[np.ndarray] = (),
        knots: Float[np.ndarray, "knots d"] | None = None,
    ) -> None:
        self._sites, self._inverse = distinct(sites)
        self._knots = sites[:0] if knots is None else knots
        self._metrics = [metric, *views]
        self._exact_up_to = EXACT_UP_TO if exact_up_to is None else exact_up_to
        # They are laid out under the first process, and serve for the later ones.
        self._whole: _Blocks | None = None
        self._terms: list[_Field] = []

    def draw(self, key: PRNGKeyArray, process: SplitProcess, draws: int) -> Fields:
        """Independent draws, one a column."""
        if summands := self._summands(process):
            field = self._by_terms(key, process, summands, draws)
        else:
            if self._whole is None:
                views = [self._sites @ metric.T for metric in self._metrics]
                self._whole = _Blocks(self._sites, views, self._exact_up_to)
            field = self._whole.residual(key, process, draws)
        return field[self._inverse]

    def _summands(self, process: SplitProcess) -> list[Summand]:
        """The terms at the sites and then the knots; or none, if the residual is drawn whole."""
        small = len(self._sites) <= self._exact_up_to
        if small or process.tapered or process.n_knots != len(self._knots):
            return []
        found = _summands_at(process.covariance, np.r_[self._sites, self._knots])
        plain = len(found) == 1 and not isinstance(found[0].covariance, Separable)
        return [] if plain and process.n_knots else found

    def _by_terms(
        self, key: PRNGKeyArray, process: SplitProcess, summands: Sequence[Summand], draws: int
    ) -> Fields:
        n, sites = len(self._sites), np.r_[self._sites, self._knots]
        if not self._terms:
            for covariance, columns, _ in summands:
                metrics = [metric[:, columns] for metric in self._metrics]
                self._terms += [_field(covariance, sites[:, columns], metrics, self._exact_up_to)]
        total = np.zeros((len(sites), draws))
        for number, (term, summand) in enumerate(zip(self._terms, summands, strict=True)):
            drawn = term.draw(jax.random.fold_in(key, number), summand.covariance, draws)
            total += np.asarray(summand.weights)[:, None] * drawn
        if process.n_knots:
            total[:n] -= np.asarray(_kriged_from_knots(process, self._sites, total[n:]))
        return total[:n]


class _Field(Protocol):
    """One term, laid out at fixed sites."""

    def draw(self, key: PRNGKeyArray, covariance: Any, draws: int) -> Fields: ...


def _field(
    covariance: AbstractCovariance, sites: Sites, metrics: Metrics, exact_up_to: int
) -> _Field:
    """The way of drawing that suits one term's covariance."""
    if isinstance(covariance, WhiteNoise):
        return _White(sites)
    if isinstance(covariance, Separable):
        places, times = len(distinct(sites[:, :-1])[0]), len(np.unique(sites[:, -1]))
        if times <= _MOST_TIMES and places * times <= _MOST_SURPLUS * len(sites):
            return _Kronecker(covariance, sites, metrics, exact_up_to)
    local = _localized(covariance, sites)
    if eqx.is_array(local) and local.ndim == 2 and has_spectrum(covariance, sites[0]):
        # A stationary field's own coordinates hold its anisotropy, and only the axes that it reads.
        return _Blocks(sites, [np.asarray(local)], exact_up_to, alike=np.asarray(local))
    different = {each.tobytes(): each for each in (m[m.any(axis=1)] for m in metrics)}
    return _Blocks(sites, [sites @ metric.T for metric in different.values()], exact_up_to)


class _White:
    """An independent value at each distinct site."""

    def __init__(self, sites: Sites) -> None:
        self._inverse = distinct(sites)[1]

    def draw(self, key: PRNGKeyArray, covariance: WhiteNoise, draws: int) -> Fields:
        return np.asarray(jax.random.normal(key, (self._inverse.max() + 1, draws)))[self._inverse]


class _Blocks:
    """One exact block of sites, or else a grouped Vecchia approximation.

    Each of the `views` gives the sites in coordinates in which some neighbours are the nearest.
    Sites with equal rows of `alike` share one value; by default, equal sites do.
    """

    def __init__(
        self, sites: Sites, views: Sequence[Sites], exact_up_to: int, alike: Sites | None = None
    ) -> None:
        self._inverse = distinct(sites if alike is None else alike)[1]
        kept = np.unique(self._inverse, return_index=True)[1]
        self._sites = sites[kept]
        first, *others = (points[kept] for points in views)
        sizes = (len(kept), 0) if len(kept) <= exact_up_to else (_BLOCK_SIZE, _NEIGHBORS)
        self._layout = with_views(lay_out(first, *sizes), others)

    def draw(self, key: PRNGKeyArray, covariance: AbstractCovariance, draws: int) -> Fields:
        return self.residual(key, _without_knots(covariance, self._sites[:0]), draws)

    def residual(self, key: PRNGKeyArray, process: SplitProcess, draws: int) -> Fields:
        """Draws of what a process's knots leave."""
        for jitter in _JITTERS:
            drawn = _draw(key, process, self._sites, *self._layout, draws, jnp.asarray(jitter))
            if np.isfinite(field := np.asarray(drawn)).all():
                return field[self._inverse]
        raise FitError("The covariance is not positive definite at the sites to be simulated.")


class _Kronecker:
    """Independent fields in space, mixed by a root of the covariance in time, which is exact."""

    def __init__(
        self, covariance: Separable, sites: Sites, metrics: Metrics, exact_up_to: int
    ) -> None:
        places, self._place_of = distinct(sites[:, :-1])
        self._times, self._time_of = np.unique(sites[:, -1], return_inverse=True)
        self._space = _field(covariance.space, places, [m[:, :-1] for m in metrics], exact_up_to)
        self._values_a_draw = len(places) * len(self._times)

    def draw(self, key: PRNGKeyArray, covariance: Separable, draws: int) -> Fields:
        # It may be singular, as for two spellings of one time.
        variances, axes = np.linalg.eigh(np.asarray(_matrix(covariance.time, self._times)))
        root = axes * np.sqrt(np.maximum(variances, 0.0))
        rounds = min(draws, -(-draws * self._values_a_draw // _MOST_VALUES))
        each, found = -(-draws // rounds), []
        for own in jax.random.split(key, rounds):
            independent = self._space.draw(own, covariance.space, len(root) * each)
            mixed = (independent.reshape(-1, len(root)) @ root.T).reshape(-1, each, len(root))
            found.append(mixed[self._place_of, :, self._time_of])
        return np.hstack(found)[:, :draws]


_summands_at = eqx.filter_jit(lambda covariance, sites: covariance.summands(sites))
_matrix = eqx.filter_jit(lambda covariance, sites: covariance.matrix(sites))
_without_knots = eqx.filter_jit(lambda covariance, none: SplitProcess(covariance, none))


@eqx.filter_jit
def _localized(covariance: AbstractCovariance, sites: Sites) -> Any:
    return map_rows(lambda own, site: own.localize(site), covariance, sites, 1)


@eqx.filter_jit
def _kriged_from_knots(
    process: SplitProcess, sites: Sites, at_knots: Float[np.ndarray, "knots draws"]
) -> Float[Array, "n draws"]:
    def at(shared: tuple[SplitProcess, Array], site: Array) -> Array:
        own, weights = shared
        return own.basis(localize_all(own.covariance, site[None]))[0] @ weights

    return map_rows(at, (process, process.knot_whitener @ at_knots), sites, 1)


@eqx.filter_jit
def _draw(
    key: PRNGKeyArray,
    process: SplitProcess,
    sites: Float[AnyArray, "n d"],
    blocks: Int[AnyArray, "blocks block_size"],
    neighbors: Int[AnyArray, "blocks neighbors"],
    draws: int,
    jitter: Float[Array, ""] | float,
    noise: Float[Array, " n"] | None = None,
) -> Float[Array, "n draws"]:
    given = neighbors.shape[1]

    def step(field: Array, inputs: tuple[PRNGKeyArray, AnyArray, AnyArray]) -> tuple[Array, None]:
        key, block, earlier = inputs
        members = jnp.concatenate([earlier, block])
        real = members >= 0
        known = process.at(sites[members])
        diagonal = jitter * process.variance(known[0]) + (0 if noise is None else noise[members])
        factor = process.factorize(known, diagonal, real)
        white = jax.random.normal(key, (len(block), draws))
        if given:
            past = linalg.solve_lower(factor[:given, :given], field[earlier], False)
            white = jnp.concatenate([past, white])
        return field.at[block].set(factor[given:] @ white), None

    # The extra last row is where padding (−1) reads and writes.
    start = varying_alike((jnp.zeros((len(sites) + 1, draws)), key))[0]
    return jax.lax.scan(step, start, (jax.random.split(key, len(blocks)), blocks, neighbors))[0][
        :-1
    ]


@eqx.filter_jit
def draw_under_plan(
    key: PRNGKeyArray, plan: Plan, covariance: AbstractCovariance, nugget: Array, draws: int
) -> Float[Array, "n draws"]:
    """Draws from the very Gaussian whose density is the plan's `log_likelihood`."""
    require_memory(plan.system, "sites in one block")
    key, plan, covariance, nugget = varying_alike((key, plan, covariance, nugget))
    process, (knot_key, rest_key) = plan.process(covariance), jax.random.split(key)
    noise = jnp.broadcast_to(nugget, len(plan.coords))
    smooth = process.at(plan.coords)[1] @ jax.random.normal(knot_key, (process.n_knots, draws))
    if not plan.residual:
        return smooth + jnp.sqrt(noise)[:, None] * jax.random.normal(rest_key, smooth.shape)
    return smooth + _draw(rest_key, process, plan.coords, *plan.layout, draws, JITTER, noise)


def draw_field(
    seed: int,
    covariance: AbstractCovariance,
    sites: Float[np.ndarray, "n d"],
    metric: Float[np.ndarray, "k d"],
) -> Float[np.ndarray, " n"]:
    """One draw of a zero-mean process; exact up to 4,000 sites."""
    simulator = ResidualSimulator(sites, metric, exact_up_to=4000)
    return simulator.draw(jax.random.key(seed), SplitProcess(covariance, sites[:0]), 1)[:, 0]
