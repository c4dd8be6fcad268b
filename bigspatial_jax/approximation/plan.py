"""An approximation prepared for one set of sites."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from bigspatial_jax.approximation.gram import ChunkGram, Gram, Sites
from bigspatial_jax.approximation.kriging import Conditioned, Kriging
from bigspatial_jax.approximation.layout import Layout, chunked, lay_out, with_views
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.approximation.streaming import sum_of_scalars, sum_over_chunks, sum_over_used
from bigspatial_jax.approximation.taper import MOST_KRIGED, TaperedPairs
from bigspatial_jax.approximation.tuning import Tuning, choose_tuning
from bigspatial_jax.approximation.weights import Weights, integrate_weights
from bigspatial_jax.base.errors import FitError, InputError
from bigspatial_jax.covariance.base import AbstractCovariance, Local
from bigspatial_jax.covariance.basis import has_basis
from bigspatial_jax.geometry import conditioning
from bigspatial_jax.geometry.neighbors import balanced_neighbors
from bigspatial_jax.geometry.sites import as_sites
from bigspatial_jax.runtime.transforms import floats_to_arrays, map_rows, size_class, varying_alike


class Plan(eqx.Module):
    """Sites, knots and blocks, with static shapes. It holds no covariance and no response.

    Nearness is judged between the points `coords @ metric.T`. Without `residual`, the process
    is the plain predictive process. With a `taper` length, there is one block. Some of the
    neighbours are the nearest under each of the further metrics in `views`.
    """

    coords: Float[Array, "n d"]
    knots: Float[Array, "knots d"]
    metric: Float[Array, "k d"]
    layout: Layout
    index: Int[Array, "chunks system lanes"]
    tapered: TaperedPairs | None
    views: tuple[Float[np.ndarray, "_ d"], ...]
    residual: bool = eqx.field(static=True)
    tuning: Tuning = eqx.field(static=True)
    single: bool = eqx.field(static=True)
    ragged: bool = eqx.field(static=True)

    def __init__(
        self,
        coords: ArrayLike,
        knots: ArrayLike,
        metric: ArrayLike,
        layout: Layout,
        residual: bool = True,
        tuning: Tuning | None = None,
        taper: float | None = None,
        single: bool = False,
        views: Sequence[np.ndarray] = (),
    ) -> None:
        self.views = tuple(views)
        self.single, self.ragged = single, False
        self.coords = jnp.asarray(coords, dtype=float)
        self.knots = jnp.asarray(knots, dtype=float)
        self.metric = jnp.asarray(metric, dtype=float)
        self.layout = layout
        self.residual = residual
        self.tuning = tuning or choose_tuning(len(layout.blocks), self.system, len(self.knots))
        self.index = jnp.asarray(chunked(layout, np.asarray(coords), self.tuning))
        self.tapered = None
        if taper is not None:
            self.tapered = TaperedPairs(np.asarray(coords)[:, : len(self.metric)], taper)

    @property
    def taper(self) -> float | None:
        return None if self.tapered is None else self.tapered.length

    @property
    def exact(self) -> bool:
        return len(self.layout.blocks) == 1 and self.residual and self.taper is None

    @property
    def block_size(self) -> int:
        return self.layout.blocks.shape[1]

    @property
    def neighbors(self) -> int:
        return self.layout.neighbors.shape[1]

    @property
    def system(self) -> int:
        """The sites in one factorisation."""
        return self.block_size + self.neighbors

    @property
    def low_rank(self) -> bool:
        """Whether the sites are independent given the knots."""
        return len(self.knots) > 0 and self.system == 1

    def describe(self, random_knots: bool = False) -> str:
        """The approximation in a few words."""
        # A process of several entries has a knot for each at every place.
        places = len(np.unique(self._mapped(self.knots), axis=0))
        knots = f"up to {len(self.knots)} random" if random_knots else places
        if self.exact:
            return "exact"
        if self.taper is not None:
            return f"FSA, {knots} knots, taper of {self.taper:g}"
        if self.low_rank:
            return f"{'modified ' if self.residual else ''}predictive process, {knots} knots"
        return f"FSA, {knots} knots, blocks of {self.block_size}, {self.neighbors} neighbours"

    def stored(self) -> dict[str, Any]:
        """What `restored` needs besides the sites. The tuning belongs to the machine."""
        kept = {"knots": self.knots, "metric": self.metric, "residual": self.residual}
        return kept | {"taper": self.taper, "views": self.views} | self.layout._asdict()

    @classmethod
    def restored(cls, coords: ArrayLike, stored: dict[str, Any]) -> Self:
        """The inverse of `stored`."""
        layout = Layout(stored["blocks"], stored["neighbors"])
        kept = (stored["knots"], stored["metric"], layout, stored["residual"])
        return cls(coords, *kept, taper=stored.get("taper"), views=stored.get("views", ()))

    def retuned(self, tuning: Tuning | None = None) -> Self:
        """The same plan under another tuning; by default, the one that compiles soonest."""
        if self.taper is not None:
            return self
        tuning = tuning or choose_tuning(
            len(self.layout.blocks), self.system, len(self.knots), once=True
        )
        return self._rebuilt(tuning, self.single)

    def in_float32(self) -> Self:
        """The same plan, with the likelihood's systems factorised in single precision."""
        if self.taper is not None:
            raise InputError("A tapered plan is offered in float64 only.")
        return self._rebuilt(self.tuning, True)

    def _rebuilt(self, tuning: Tuning, single: bool) -> Self:
        kept = self.coords, self.knots, self.metric, self.layout, self.residual
        return type(self)(*kept, tuning, single=single, views=self.views)

    def _every(self, stride: int) -> Layout:
        return Layout(*(part[::stride] for part in self.layout))

    def thinned(self, stride: int) -> Self:
        """Every `stride`-th block alone, each with its neighbours: a composite likelihood."""
        layout = self._every(stride)
        tuning = choose_tuning(len(layout.blocks), self.system, len(self.knots), once=True)
        return type(self)(self.coords, self.knots, self.metric, layout, self.residual, tuning)

    def padded(self, sites: int, devices: int, stride: int = 1) -> Self:
        """For passes alone, with no gradient: with room for so many `sites`, on so many devices.

        Its shapes are those of any plan for a like number of sites, and are not changed by taking
        only the blocks of `thinned(stride)`.
        """
        index, block, spare = np.asarray(self.index), self.block_size, sites - len(self.coords)
        room = -(-len(index) // devices)
        if len(self.layout.blocks) == 1:
            block += spare
        elif spare:
            room = size_class(room)
        widths = (0, 0), (0, block - self.block_size), (0, 0)
        if stride > 1:
            index = chunked(self._every(stride), np.asarray(self.coords), self.tuning)
        parts = np.array_split(np.pad(index, widths, constant_values=-1), devices)
        filled = np.full((devices, room, *parts[0].shape[1:]), -1, dtype=index.dtype)
        for own, part in zip(filled, parts, strict=True):
            own[: len(part)] = part
        changed = {
            "coords": jax.device_put(np.pad(self.coords, ((0, spare), (0, 0)), mode="edge")),
            "layout": Layout(*(np.zeros((0, size), int) for size in (block, self.neighbors))),
            "index": jax.device_put(np.concatenate(filled)),
            "tuning": dataclasses.replace(self.tuning, devices=devices),
            "ragged": True,
        }
        plan = object.__new__(type(self))
        for name, value in (vars(self) | changed).items():
            object.__setattr__(plan, name, value)
        return plan

    def balanced(self, kinds: Int[np.ndarray, " n"]) -> Self:
        """The same plan, with some of every kind of site among each block's neighbours."""
        if not self.neighbors:
            return self
        neighbors = balanced_neighbors(self._mapped(self.coords), *self.layout, kinds).astype(
            np.int32
        )
        layout = Layout(self.layout.blocks, neighbors)
        kept = self.coords, self.knots, self.metric, layout, self.residual
        return type(self)(*kept, views=self.views)

    def viewed(self, views: Sequence[np.ndarray]) -> Self:
        """The same plan, with an equal share of the neighbours chosen by each further metric."""
        if not views or self.taper is not None:
            return self
        layout = with_views(self.layout, [np.asarray(self.coords) @ view.T for view in views])
        return type(self)(self.coords, self.knots, self.metric, layout, self.residual, views=views)

    def small_blocks(self) -> Layout:
        """The sites in blocks of 8 with 24 neighbours: a cheap stand-in for the exact process."""
        if (self.block_size, self.neighbors) == (8, 24):
            return self.layout
        return lay_out(self._mapped(self.coords), 8, 24)

    def process(
        self, covariance: AbstractCovariance, knots: Array | None = None, count: Array | None = None
    ) -> SplitProcess:
        """The covariance split at the plan's knots, or at the first `count` of other `knots`."""
        taper = None if self.taper is None else (self.taper, len(self.metric))
        return SplitProcess(covariance, self.knots if knots is None else knots, count, taper)

    def at_sites(self, function: Callable[[Any, Array], Any], shared: Any) -> Any:
        """`function(shared, site)` at every site, in memory that is linear in their number."""
        if has_basis(shared):
            return map_rows(function, shared, self.coords, self.tuning.devices)
        return jax.vmap(lambda site: function(shared, site))(self.coords)

    def gram(
        self,
        process: SplitProcess,
        noise: ArrayLike,
        values: Float[Array, "n columns"],
        local: Local = None,
    ) -> Gram:
        """The Gram matrix of [knot basis | values], for a noise variance of shape () or (n,).

        `local` is the localized sites, if they are at hand.
        """
        sites = self._sites(process, noise, values, local)
        if self.tapered is not None:
            return self.tapered.gram(process, sites)
        summed = sum_over_used if self.ragged else sum_over_chunks
        return summed((process, sites), self.index, self._term, self.tuning.devices)

    @property
    def _term(self) -> ChunkGram:
        return ChunkGram(self.block_size, self.residual, self.tuning.lanewise, self.single)

    def _sites(self, process: SplitProcess, noise: ArrayLike, values: Array, local: Local) -> Sites:
        if local is None:
            local = self.at_sites(lambda each, site: each.localize(site), process.covariance)
        # A site that neighbours many blocks would have its basis computed by each of them.
        basis = process.basis(local) if self.neighbors and process.n_knots else None
        return Sites(local, self._per_site(noise), values, basis)

    def _conditioned(
        self, process: SplitProcess, nugget: Array, y: Array
    ) -> tuple[Float[Array, ""], Weights]:
        if process.n_knots or self.tapered is not None:
            return integrate_weights(self.gram(process, nugget, y[:, None]), len(y))
        inputs = process, self._sites(process, nugget, y[:, None], None)
        total = sum_of_scalars(inputs, self.index, self._term.deviance, self.tuning.devices)
        return integrate_weights(Gram(jnp.zeros((1, 1)), total), len(y))

    def log_likelihood(
        self, covariance: AbstractCovariance, nugget: ArrayLike, y: ArrayLike
    ) -> Float[Array, ""]:
        """log N(y; 0, Σ + nugget), or −∞ where that matrix is not positive definite.

        `y` has shape (n,), in the order of the sites; `nugget` has shape () or (n,).
        """
        return _condition(self, covariance, *self._checked(nugget, y))[0]

    def predict(
        self, covariance: AbstractCovariance, nugget: ArrayLike, y: ArrayLike, sites: ArrayLike
    ) -> tuple[Float[np.ndarray, " new"], Float[np.ndarray, " new"]]:
        """The mean and variance of the noise-free field at new sites, given zero-mean data.

        It searches for neighbours on the host, so it cannot be traced.
        """
        given = jax.tree.leaves((covariance, nugget, y, sites))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in given):
            raise InputError(
                "plan.predict searches for neighbours on the host, so it cannot be used under "
                "jax.grad, jit or vmap. Differentiate plan.log_likelihood, or krige with "
                "covariance.matrix; for the slope of a map, difference two predictions."
            )
        nugget, y = self._checked(nugget, y)
        log_density, process, weights = _condition(self, covariance, nugget, y)
        if not np.isfinite(log_density):
            raise FitError("The covariance is not positive definite; try a larger nugget.")
        state = Conditioned(process, self._per_site(nugget), y[:, None], weights)
        sites = as_sites(sites, self.coords.shape[1])
        mean, variance = np.empty((2, len(sites)))
        for batch in self.kriging(sites).batches():
            mean[batch.rows], variance[batch.rows] = batch.moments(state, np.zeros((len(sites), 0)))
        return mean, variance

    def kriging(
        self,
        sites: Float[np.ndarray, "new d"],
        near: int = conditioning.NEAR,
        far: int = conditioning.FAR,
        kinds: Int[np.ndarray, " n"] | None = None,
    ) -> Kriging:
        """Group new sites by the training sites that their residuals are conditioned on."""
        training, points = self._mapped(self.coords), self._mapped(sites)
        if self.neighbors:
            groups = conditioning.multiscale(training, points, max(near, self.system), far, kinds)
            for view in self.views if len(training) > groups.size else ():
                given = np.asarray(self.coords) @ view.T, sites @ view.T, 2 * near // 3, far // 2
                groups = conditioning.united(groups, conditioning.multiscale(*given))
        elif self.tapered is not None and len(training) > MOST_KRIGED:
            # Each site has about half of those within the taper's length as partners.
            reach = max(near, 4 * self.tapered.partners.shape[1])
            groups = conditioning.multiscale(training, points, reach, far, kinds)
        elif self.block_size > 1:
            groups = conditioning.nearest_block(training, self.layout.blocks, points)
        else:
            groups = conditioning.shared_set(len(sites), np.zeros(0, dtype=int))
        return Kriging(self.coords, sites, groups, self.residual)

    def _mapped(self, sites: ArrayLike) -> Float[np.ndarray, "n k"]:
        return np.asarray(sites) @ np.asarray(self.metric).T

    def _per_site(self, noise: ArrayLike) -> Float[Array, " n"]:
        return jnp.broadcast_to(jnp.asarray(noise, dtype=float), (len(self.coords),))

    def _checked(self, nugget: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        nugget, y = jnp.asarray(nugget, dtype=float), jnp.asarray(y, dtype=float)
        n = len(self.coords)
        if y.shape != (n,):
            raise InputError(f"y has shape {y.shape}, but the plan has {n} sites.")
        if nugget.shape not in ((), (n,)):
            raise InputError(f"The nugget has shape {nugget.shape}; give one value, or {n}.")
        if not isinstance(y, jax.core.Tracer) and not np.isfinite(np.asarray(y)).all():
            raise InputError("y has missing or infinite values; drop those sites before prepare().")
        if not isinstance(nugget, jax.core.Tracer) and not (np.asarray(nugget) >= 0).all():
            raise InputError("The nugget is a variance, so it must be zero or more.")
        return nugget, y


@eqx.filter_jit
def _condition_compiled(
    plan: Plan, covariance: AbstractCovariance, nugget: Array, y: Array
) -> tuple[Array, SplitProcess, Weights]:
    plan, covariance, nugget, y = varying_alike((plan, covariance, nugget, y))
    process = plan.process(covariance)
    log_density, weights = plan._conditioned(process, nugget, y)
    return log_density, process, weights


def _condition(
    plan: Plan, covariance: AbstractCovariance, nugget: Array, y: Array
) -> tuple[Array, SplitProcess, Weights]:
    return _condition_compiled(plan, floats_to_arrays(covariance), nugget, y)
