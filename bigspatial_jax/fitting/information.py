"""The Fisher information of a Gaussian model, for a few gradients' work whatever the dimension.

Write the likelihood as a product of blocks' conditionals. Their scores are uncorrelated, so the
information is a sum over blocks. For a system with covariance K = L Lᵀ, let B = L⁻¹ dK L⁻ᵀ. The
block's share is ½ Σ B², over the entries in the block's rows or columns. With random signs S on
those entries, one reverse pass gives ½ Σ S·B for every parameter, and its square has that mean.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bigspatial_jax.covariance.base import cross, localize_all, precomputed
from bigspatial_jax.posterior import GaussianModel, ParameterSpace
from bigspatial_jax.runtime import device_count, linalg, transforms

# Sign patterns in all, for each parameter. The relative error is about one over its root.
_SKETCHES = 20
_CHUNK, _CALL = 8, 2048


class Information:
    """The parent process's information, plus the prior's curvature, as a function of position.

    It ignores knots and the trend. The signs depend on the seed alone.
    """

    def __init__(self, model: GaussianModel) -> None:
        plan = model.plan
        layout = plan.small_blocks()
        self._model, self._block = model, layout.blocks.shape[1]
        wanted = -(-_SKETCHES * max(100, model.space.dimension) // len(layout.blocks))
        self._signs = min(wanted, 8)
        self._passes = -(-wanted // self._signs)
        systems = np.tile(layout.systems, (self._passes, 1))
        self._devices = device_count()
        each = _CHUNK * self._devices * max(1, _CALL // (_CHUNK * self._devices * self._signs))
        systems = np.pad(systems, ((0, -len(systems) % each), (0, 0)), constant_values=-1)
        self._calls = systems.reshape(-1, each // _CHUNK, _CHUNK, systems.shape[1])
        n = len(plan.coords)
        site_of = np.arange(n) if model.site_of is None else np.asarray(model.site_of)
        self._repeats = np.bincount(site_of).astype(float)
        self._known = np.bincount(site_of, np.asarray(model.known_variance)) / self._repeats

    def __call__(self, position: Float[np.ndarray, " d"], seed: int) -> Float[np.ndarray, "d d"]:
        total = np.zeros((len(position), len(position)))
        shared = (self._model, position, jnp.asarray(self._repeats), jnp.asarray(self._known))
        for number, chunks in enumerate(self._calls):
            scores = _scores(
                np.array([seed, number]), shared, chunks, self._block, self._signs, self._devices
            )
            scores = np.nan_to_num(np.asarray(scores).reshape(-1, len(position)))
            total += scores.T @ scores
        slope, curvature = map(np.asarray, _prior_derivatives(self._model.space, position))
        total = total / (self._signs * self._passes) + np.diag(np.maximum(curvature, 0))
        # Towards a boundary, as with a nugget near zero, the information vanishes. The
        # likelihood's curvature is then its slope, which at a mode balances the prior's.
        pulled = np.minimum(np.abs(slope), 1.0)
        np.fill_diagonal(total, np.maximum(np.diagonal(total), pulled))
        return total


@eqx.filter_jit
def _prior_derivatives(space: ParameterSpace, position: np.ndarray) -> tuple[Array, Array]:
    slope = jax.grad(lambda x: space.constrain(x)[1])
    return slope(position), -jnp.diagonal(jax.jacfwd(slope)(position))


@eqx.filter_jit
def _scores(
    seeds: Int[np.ndarray, " 2"],
    shared: tuple,
    chunks: Int[np.ndarray, "chunks lanes system"],
    block: int,
    signs: int,
    devices: int,
) -> Float[Array, "chunks lanes signs d"]:
    def chunk(shared: tuple, item: tuple[PRNGKeyArray, Array]) -> Array:
        model, position, repeats, known = shared
        return jax.vmap(partial(_sketch, block, signs, model, position, repeats, known))(*item)

    keys = jax.random.split(
        jax.random.fold_in(jax.random.key(seeds[0]), seeds[1]), chunks.shape[:2]
    )
    return transforms.map_batch(chunk, shared, (keys, chunks), devices)


def _sketch(
    block: int,
    signs: int,
    model: GaussianModel,
    position: Array,
    repeats: Float[Array, " n"],
    known: Float[Array, " n"],
    key: PRNGKeyArray,
    members: Int[Array, " system"],
) -> Float[Array, "signs d"]:
    size, sites, real = len(members), model.plan.coords[members], (members >= 0).astype(float)

    def system(position: Array) -> tuple[Array, Array]:
        values = model.space.constrain(position)[0]
        covariance = precomputed(model.covariance.build(values))
        local = transforms.fenced(lambda local: local, localize_all(covariance, sites))
        noise = jax.vmap(model.covariance.nugget(values))(sites) + known[members]
        matrix = cross(covariance, local, local) + jnp.eye(size) * (noise / repeats[members])
        return matrix, jnp.log(noise)

    (matrix, _), pull = jax.vjp(system, position)
    whitener = linalg.padded_whitener(matrix, real)
    drawn = jax.random.rademacher(key, (signs, block, size + 1), float)
    # Below the diagonal an entry stands for its mirror image too.
    share = np.tri(block, size, size - block - 1) + np.eye(block, size, size - block) * 0.5**0.5
    to_matrix = whitener[-block:].T @ ((drawn[..., :size] * share) @ whitener)
    # The scatter among the rows at one site tells of the noise alone.
    scatter = drawn[..., size] * (real * jnp.sqrt((repeats[members] - 1) / 2))[-block:]
    return jax.vmap(pull)((to_matrix, jnp.pad(scatter, ((0, 0), (size - block, 0)))))[0]
