"""The directions in which regions hold each other back, from the curvature across their borders.

Moving one region at a time is slow along v where vᵀHv is small beside vᵀDv, for the Hessian H and
its blocks D on the diagonal. Those are the first generalised eigenvectors of the two.
"""

import numpy as np
from scipy.linalg import block_diag, eigh

from bigspatial_jax.models.treed.moves.region_moves import Coupled
from bigspatial_jax.models.treed.starts.climbing import Climber, Height, stepped

_DIRECTIONS = 8
# In sds.
_DIFFERENCE = 0.01
# The least that is believed: of D over the Fisher information, and of H over D.
_LEAST_OWN, _LEAST_JOINT = 0.2, 0.02
# Such a step recomputes every region. It is in every sweep only if Σ (D/H − 1) is at least this.
_SLOW = 4.0


def _hessian(climber: Climber, steps: dict[int | None, np.ndarray]) -> np.ndarray:
    """Minus that of the log posterior along all the `steps`, in their order."""
    now, near = climber.now, climber.neighbours()

    def moved(start: Height, step: np.ndarray) -> Height:
        return climber.at(stepped(start.partition, _DIFFERENCE * step), start)

    # The shared parameters come last, since a step in them recomputes every region.
    regions = [region for region, own in steps.items() for _ in own]
    rows, whole = np.concatenate([*steps.values()]), np.zeros((len(regions), len(regions)))
    order, single = np.argsort([r is None for r in regions], kind="stable"), np.zeros(len(regions))
    for place, i in enumerate(order):
        # From here, only the second region of a pair is computed again.
        start, region = moved(now, rows[i]), regions[i]
        single[i] = start.density - now.density
        for j in order[: place + 1]:
            if region is None or regions[j] in (region, *near[region]):
                whole[i, j] = whole[j, i] = (
                    single[j] + start.density - moved(start, rows[j]).density
                )
    return whole / _DIFFERENCE**2


def coupled(climber: Climber) -> Coupled:
    """At the climber's partition, which should be near a top."""
    steps, partition = climber.steps(), climber.now.partition
    whole = np.nan_to_num(_hessian(climber, steps), posinf=0, neginf=0)
    within = block_diag(*(np.ones((len(own), len(own))) for own in steps.values()))
    values, vectors = np.linalg.eigh(whole * within)
    own = vectors * np.maximum(values, _LEAST_OWN) @ vectors.T
    ratios, axes = eigh(own + whole * (1 - within), own)
    # With fewer parameters than directions, they come round again.
    first = np.arange(_DIRECTIONS) % len(ratios)
    ratios = np.maximum(ratios[first], _LEAST_JOINT)
    directions = (axes[:, first] / np.sqrt(ratios)).T @ np.concatenate([*steps.values()])
    chances = np.maximum(1 / ratios - 1, 1e-3)
    if (alone := steps.get(None)) is None:
        chances /= max(chances.sum(), _SLOW)
    else:
        # No other move changes the shared parameters, however little they are held back.
        directions = np.r_[directions, alone]
        chances = np.r_[chances / chances.sum(), np.ones(len(alone)) / len(alone)] / 2
    parts, shared = np.split(directions, [partition.own.size], axis=1)
    return Coupled(partition.tree, parts.reshape(-1, *partition.own.shape), shared, chances)
