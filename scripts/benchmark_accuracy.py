"""Accuracy against time for knots, blocks, neighbours and grouping, on three kinds of field."""

import argparse
from functools import partial
from pathlib import Path

import jax
import numpy as np
from measuring import header, repeated, row
from scipy import linalg

import bigspatial_jax as bsj
from bigspatial_jax.approximation.tuning import choose_tuning
from bigspatial_jax.plots.maps import panel_grid

SITES, DRAWS = 8000, 24
# Smoothness, range and nugget, for a variance of one on the unit square.
FIELDS = {"rough": (0.5, 0.1, 0.01), "rough, noisy": (0.5, 0.1, 0.5), "smooth": (1.5, 0.1, 0.01)}
# Knots, block size and neighbours.
FAMILIES = {
    "knots": [(64, 1, 0), (256, 1, 0), (768, 1, 0)],
    "knots and blocks": [(64, 32, 0), (64, 128, 0), (256, 128, 0)],
    "knots and neighbours": [(64, 8, 24), (64, 32, 64)],
    "neighbours": [(0, 1, 10), (0, 1, 20), (0, 1, 39), (0, 1, 64)],
    "grouped neighbours": [(0, 4, 12), (0, 8, 24), (0, 16, 48), (0, 32, 64), (0, 64, 128)],
}


def exact_draws(coords: np.ndarray, field: tuple[float, float, float]) -> tuple[np.ndarray, float]:
    """Draws of the exact process, and their mean log-density."""
    matrix = np.array(jax.jit(bsj.Matern(1.0, field[1], field[0]).matrix)(coords))
    matrix[np.diag_indices(SITES)] += field[2]
    factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True)
    white = np.random.default_rng(1).standard_normal((SITES, DRAWS))
    constant = np.log(np.diag(factor)).sum() + 0.5 * SITES * np.log(2 * np.pi)
    return (factor @ white).T, -0.5 * np.sum(white**2) / DRAWS - constant


def density(plan: bsj.Plan, field: tuple[float, float, float], y: np.ndarray) -> float:
    return float(plan.log_likelihood(bsj.Matern(1.0, field[1], field[0]), field[2], y))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path("accuracy.png"))
    arguments = parser.parse_args()
    bsj.configure()
    coords = np.random.default_rng(0).random((SITES, 2))
    truths = {name: exact_draws(coords, field) for name, field in FIELDS.items()}
    figure, axes = panel_grid(len(FIELDS), 3, (4.4, 3.8))
    header("knots", "block size", "neighbours", "ms", *FIELDS)
    for family, settings in FAMILIES.items():
        points = []
        for sizes in settings:
            plan = bsj.FSA(*sizes).prepare(coords)
            # As it would be on large data.
            plan = plan.retuned(
                choose_tuning(len(plan.layout.blocks), plan.system, sizes[0], often=True)
            )
            losses = [
                (exact - np.mean([density(plan, FIELDS[name], y) for y in draws])) * 1000 / SITES
                for name, (draws, exact) in truths.items()
            ]
            ms = 1000 * repeated(partial(density, plan, FIELDS["rough"], truths["rough"][0][0]))[2]
            row(*sizes, f"{ms:.1f}", *(f"{loss:.2f}" for loss in losses))
            points.append([ms, *losses])
        times, *curves = np.transpose(points)
        for axis, curve in zip(axes, curves, strict=True):
            axis.loglog(times, np.maximum(curve, 0.01), marker="o", label=family)
    for axis, name in zip(axes, FIELDS, strict=True):
        axis.set(title=name, xlabel="ms for one likelihood", ylabel="nats lost in 1,000 sites")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(arguments.figure, dpi=90)


if __name__ == "__main__":
    main()
