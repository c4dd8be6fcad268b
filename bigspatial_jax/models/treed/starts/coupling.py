"""The directions in which regions hold each other back, from the curvature across their borders.

Moving one region at a time is slow along v where vᵀHv is small beside vᵀDv, for the Hessian H and
its blocks D on the diagonal. Those are the first generalised eigenvectors of the two.
"""

import numpy as np
from scipy.linalg import block_diag, eigh

from bigspatial_jax.models.treed.region_moves import Coupled
from bigspatial_jax.models.treed.starts.climbing import Climber, Height, stepped

_DIRECTIONS = 8
# In sds.
_DIFFERENCE = 0.01
# The least that is believed: of D over the Fisher information, and of H over D.
_LEAST_OWN, _LEAST_JOINT = 0.2, 0.02
# Such a step recomputes every region. It is in every sweep only if Σ (D/H − 1) is at least this.
_SLOW = 4.0


def _hessian(climber: Climber, steps: dict[int | None, np.ndarray]) -> list[list[np.ndarray]]:
    """Minus that of the log posterior along the `steps`, as blocks."""
    now, near = climber.now, climber.neighbours()

    def moved(start: Height, step: np.ndarray) -> Height:
        return climber.at(stepped(start.partition, _DIFFERENCE * step), start)

    def rises(start: Height, region: int | None) -> np.ndarray:
        return np.array([moved(start, step).density - start.density for step in steps[region]])

    single = {region: rises(now, region) for region in steps}
    blocks = {(r, s): np.zeros((len(steps[r]), len(steps[s]))) for r in steps for s in steps}
    for place, r in enumerate(steps):
        tied = [s for s in [*steps][place:] if r is None or s in (None, r, *near[r])]
        for row, step in enumerate(steps[r]):
            # From here, only the second region of a pair is computed again.
            start = moved(now, step)
            for s in tied:
                blocks[r, s][row] = (single[s] - rises(start, s)) / _DIFFERENCE**2
                blocks[s, r][:, row] = blocks[r, s][row]
    return [[blocks[r, s] for s in steps] for r in steps]


def coupled(climber: Climber) -> Coupled:
    """At the climber's partition, which should be near a top."""
    steps, partition = climber.steps(), climber.now.partition
    blocks = _hessian(climber, steps)
    whole = np.nan_to_num(np.block(blocks), posinf=0, neginf=0)
    within = block_diag(*(np.ones_like(row[k]) for k, row in enumerate(blocks)))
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
