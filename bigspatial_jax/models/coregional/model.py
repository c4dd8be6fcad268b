"""The model of several responses, or of varying coefficients, that a fit's options describe."""

import itertools
from typing import Any

import numpy as np

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.basis import GaussianBasis
from bigspatial_jax.data import Design, Observations, Rows
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.models.base import Model
from bigspatial_jax.models.bumps import joined, place_bumps
from bigspatial_jax.models.coregional.covariance import NOISE, SIGNAL, CoregionalModel, MatrixForm
from bigspatial_jax.models.coregional.options import CoregionalOptions
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import AbstractCovarianceModel, LevelSizes, Problem
from bigspatial_jax.posterior.priors import has_nuggets

# Of the process that is the intercept where the covariates are at their means.
LEVEL = "level"
# Each has a weight for every loading, so they are fewer than for one response.
_LOADING_BUMPS = 12


def coregional_model(
    within: AbstractCovarianceModel, options: Options, design: Design, data: Observations
) -> CoregionalModel:
    """Of several responses, of varying coefficients, or of both (Banerjee et al., equation 7)."""
    for name in {"range_1", "range_2"} & {*options.fix, *options.priors, *options.vary}:
        raise InputError(
            f"The processes share one anisotropy; use range and anisotropy, not {name}."
        )
    names, typical, terms = design.responses, [], (LEVEL, *design.coefficient_terms)
    for k, own in enumerate(data.by_response()):
        z = own.rows.sites[:, -design.marks :][:, k * len(terms) :][:, : len(terms)]
        typical.append(own.scales().variance / (len(terms) * np.mean(z**2, axis=0)))
    if len(terms) > 1:
        names = tuple(f"{name}:{term}" for name in names for term in terms) or terms
    noise = MatrixForm(NOISE, NOISE[2] in options.priors) if design.samples else None
    signal, basis = MatrixForm(SIGNAL, SIGNAL[2] in options.priors), None
    levels: LevelSizes = ()
    if options.requests.varying_loadings:
        bumps = place_bumps(options, design, data, _LOADING_BUMPS)
        if not bumps:
            raise InputError("With no basis the loadings are constant; use model stationary.")
        centres, widths, levels = joined(bumps, data.rows.positions.shape[1])
        basis = GaussianBasis(centres, widths)
    given = within, names, np.concatenate(typical), signal, bool(design.responses)
    return CoregionalModel(*given, noise, basis, levels, len(terms), _without_nugget(options, data))


def _without_nugget(options: Options, data: Observations) -> tuple[int, ...]:
    """Number the responses that have no nugget. One that is fixed or has a prior is for all."""
    found = has_nuggets(options.of(FamilyOptions).likelihood(options.responses), data)
    if "nugget" in options.fix or "nugget" in options.priors or not any(found):
        return ()
    return tuple(number for number, has in enumerate(found) if not has)


def fixed_matrices(fix: dict[str, Any], q: int, responses: int | None = None) -> dict[str, Any]:
    """`fix`, with its correlation matrices checked. One number stands for that of every pair."""
    fix, sizes = dict(fix), {SIGNAL[1]: q, NOISE[1]: responses or q}
    for name in fix.keys() & sizes.keys():
        q = sizes[name]
        try:
            given = np.asarray(fix[name], dtype=float)
            matrix = np.where(np.eye(q), 1.0, given) if given.ndim == 0 else given.reshape(q, q)
            valid = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
            valid = valid and np.linalg.eigvalsh(matrix)[0] > 0
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(
                f"{name} must be fixed at a positive definite {q} × {q} correlation matrix, or at "
                f"one number that gives one; got {fix[name]!r}."
            )
        fix[name] = matrix
    return fix


def _completed(options: Options, design: Design) -> Options:
    if options.of(CoregionalOptions).noise is not None and not design.responses:
        raise InputError("noise needs several responses, as in response A,B.")
    if options.components:
        if SIGNAL[1] in (*options.priors, *options.fix) or SIGNAL[2] in options.priors:
            raise InputError(
                "The parts of a hurdle are independent, so it has no correlation to set."
            )
        options = options.replace(fix=options.fix | {SIGNAL[1]: 0.0})
    return options.replace(fix=fixed_matrices(options.fix, design.entries, len(design.responses)))


def _surfaces(problem: Problem, sites: np.ndarray) -> dict[str, Rows]:
    """Each response's intercept and varying coefficients."""
    design, n = problem.design, len(sites)
    if design.coefficient_centres is None:
        return {}
    found, count, width = {}, len(design.responses) or 1, 1 + len(design.trend_terms)
    # The intercept is for covariates of zero, and the entries are for centred ones.
    weights = np.eye(1 + len(design.coefficient_terms))
    weights[0, 1:] = -design.coefficient_centres
    places = [0, *(1 + design.trend_terms.index(term) for term in design.coefficient_terms)]
    for k, (z, place) in itertools.product(range(count), zip(weights, places, strict=True)):
        marks = np.r_[np.kron(np.eye(count)[k], z), [0.0] * design.samples]
        marked = np.c_[sites[:, : -design.marks], np.tile(marks, (n, 1))]
        rows = design.as_rows(marked, np.tile(np.eye(width)[place], (n, 1)), np.zeros(n), None, k)
        found[design.coefficient_names[k * width + place]] = rows
    return found


MODEL = Model(coregional_model, _completed, surfaces=_surfaces)
