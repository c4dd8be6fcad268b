"""One cheap check after every fit: what rows that are held out say against the model.

Each of a sample of sites is kriged from its nearest others, under one typical draw of the
parameters. Only one small function is compiled, and only the search for neighbours sees all rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy.special import ndtr

from bigspatial_jax.base import Ability
from bigspatial_jax.data.contours import least_nugget
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.geometry import spacing
from bigspatial_jax.posterior import Problem, Values
from bigspatial_jax.posterior.gaussian import noise_floor
from bigspatial_jax.posterior.local import local_covariances
from bigspatial_jax.prediction.predictor import Choice, Predictor

Vector = Float[np.ndarray, " sites"]

_FEWEST_SITES, _HELD_OUT, _NEIGHBORS = 30, 1024, 24
# A fault must be large, and also have no more than this chance under the model.
_LUCK = 1e-3
_LEAST_COVERAGE, _MOST_COVERAGE, _LEAST_SKILL, _MOST_CORRELATION = 0.88, 0.985, 0.02, 0.25
_LEAST_REACH, _PILE, _OUTSIDE, _BELOW_ZERO = 0.05, 0.05, 0.2, 0.15


class _HeldOut(NamedTuple):
    """Values, their trend, and their predictive mean and sd.

    `earlier` is the standardised error at the nearest neighbour, given the other neighbours. Under
    the model it is independent of the site's own.
    """

    seen: Vector
    trend: Vector
    mean: Vector
    sd: Vector
    earlier: Vector


def _among(problem: Problem, values: Values, members: np.ndarray) -> list[np.ndarray]:
    """`local_covariances` of sets of rows."""
    sites = problem.covariance.read(problem.data.rows.sites[members.ravel()])
    return local_covariances(problem.covariance, values, sites.reshape(*members.shape, -1))


def _held_out(predictor: Predictor, values: Values, rows: np.ndarray) -> _HeldOut | None:
    """At some of these rows, which are at distinct sites. None if a factorisation fails."""
    problem, data = predictor.problem, predictor.problem.data
    points = data.rows.sites[rows] @ np.asarray(predictor.plan.metric).T
    if problem.covariance.axis_lengths() is not None:
        metric = problem.covariance.metric(values)
        points = points if metric is None else data.rows.sites[rows, : metric.shape[1]] @ metric.T
    some = np.random.default_rng(0).permutation(len(rows))[:_HELD_OUT]
    members = rows[spacing.search_tree(points).query(points[some], _NEIGHBORS + 1)[1][:, ::-1]]
    matrix, nugget = _among(problem, values, members)
    noise = nugget + (data.rows.known_variance + noise_floor(data))[members]
    trend = data.rows.covariates[members] @ predictor.result.coefficients.mean(axis=(0, 1))
    try:
        factor = np.linalg.cholesky(matrix + noise[..., None] * np.eye(_NEIGHBORS + 1))
    except np.linalg.LinAlgError:
        return None
    seen, sd = data.response[members], factor[:, -1, -1]
    errors = np.linalg.solve(factor, (seen - trend)[..., None])[..., 0]
    return _HeldOut(seen[:, -1], trend[:, -1], seen[:, -1] - sd * errors[:, -1], sd, errors[:, -2])


def _short_ranges(problem: Problem, values: Values, rows: np.ndarray) -> Iterator[str]:
    """Along any axis, whether the field at a site is unrelated to that at the next."""
    design, points, short = problem.design, problem.data.rows.positions[rows], []
    names = dict(enumerate(design.coords))
    if design.lonlat:
        points = spacing.unrolled(points)
        names |= dict.fromkeys((0, 1), "the surface")
    for axis, pairs in enumerate(spacing.pairs_along(points)):
        if len(pairs) >= _FEWEST_SITES / 3:
            matrix = _among(
                problem, values, np.resize(rows[pairs].T, (_NEIGHBORS + 1, len(pairs))).T
            )[0]
            correlation = matrix[:, 0, 1] / np.sqrt(matrix[:, 0, 0] * matrix[:, 1, 1])
            short += [names[axis]] * bool(np.quantile(correlation, 0.75) < _LEAST_REACH)
    if short:
        axes = " and ".join(dict.fromkeys(short))
        yield (
            f"The range is below the spacing of the sites along {axes}, "
            f"so between them the map is just the trend. Check the coordinates' units and any "
            f"outliers; otherwise try --covariates, or closer sites."
        )


def _calibration(found: _HeldOut, amounts: bool) -> Iterator[str]:
    errors, n = (found.seen - found.mean) / found.sd, len(found.seen)
    held, small = (np.sum(np.abs(errors) < bound) for bound in (1.96, 0.6745))
    other = "--transform log or sqrt, or --model varying" if amounts else "--model varying"
    if held < _LEAST_COVERAGE * n and scipy.stats.binom.cdf(held, n, 0.95) < _LUCK:
        yield (
            f"The 95% intervals hold only {held / n:.0%} of the held-out rows. Look for copied "
            f"rows, or a variance or nugget that is fixed too low; or try {other}."
        )
    elif (
        held > _MOST_COVERAGE * n
        and scipy.stats.binom.sf(small - 1, n, 0.5) < _LUCK
        and small > 0.75 * n
    ):
        yield (
            f"The intervals are too wide: the 95% ones hold {held / n:.1%} of the held-out rows, "
            f"and the 50% ones {small / n:.0%}. Look for outliers, which inflate the variance; "
            f"or try --smoothness estimate, or {other}."
        )
    # Ranks, so that a few wild rows do not decide.
    elif np.ptp(errors) and np.ptp(found.earlier):
        correlation, luck = scipy.stats.spearmanr(errors, found.earlier)
        if abs(correlation) > _MOST_CORRELATION and luck < _LUCK / 10:
            yield (
                f"The residuals of neighbouring rows are still correlated ({correlation:.2f}), so "
                f"the covariance misses some structure. Free any fixed parameter; or try "
                f"--smoothness estimate, --covariates or --model varying."
            )


def _skill(found: _HeldOut) -> Iterator[str]:
    ours, plain = (np.mean((found.seen - each) ** 2) for each in (found.mean, found.trend))
    if ours > (1 - _LEAST_SKILL) * plain:
        yield (
            "Held-out rows are predicted no better than by the trend alone, so the map shows no "
            "spatial pattern that can be trusted. Check the coordinates and look for outliers; "
            "otherwise the sites are too far apart, and only --covariates can help."
        )


def _pile(shown: Vector, name: str) -> Iterator[str]:
    """One value that is far commoner than any other, and so not through rounding."""
    seen, counts = np.unique(shown, return_counts=True)
    *_, second, first = np.argsort(counts, kind="stable")
    many = counts[first] >= max(10, _PILE * len(shown)) and counts[first] > 3 * counts[second]
    if many and scipy.stats.binom.sf(counts[first] - 1, counts[[first, second]].sum(), 0.5) < _LUCK:
        advice = "The map is biased if it is a fill value (see --missing) "
        advice += "or a detection limit (write <LIMIT)."
        if seen[first] == 0 == seen[0]:
            advice = (
                "Try --family tweedie or hurdle-gamma; or for presence alone, --family binomial."
            )
            advice += " For counts, use --family poisson." * bool(np.all(seen % 1 == 0))
        yield (
            f"{name!r} is exactly {'zero' if seen[first] == 0 else format(seen[first], 'g')} in "
            f"{counts[first] / len(shown):.0%} of the rows, and a Gaussian model cannot give such "
            f"a pile of equal values. {advice}"
        )


def _reaches(distances: Vector) -> bool:
    """Whether values crowd a bound, given their distances from it. No outlier makes them do so."""
    least, low, high = np.quantile(distances, [0.02, 0.1, 0.9])
    return bool(distances.min() >= 0 and least <= (high - low) / 4)


def _bounds(found: _HeldOut, shown: Vector, name: str) -> Iterator[str]:
    """Bounds are evident if no row passes them, though the model expects many to."""
    top = next((each for each in (1, 100) if shown.min() >= 0 and _reaches(each - shown)), np.inf)
    if top == np.inf and not _reaches(shown):
        return
    chances = ndtr(np.array([-found.mean, found.mean - top]) / found.sd)
    outside = np.mean(np.any(chances > 0.025, axis=0))
    # Most amounts have some interval below zero, so there the chance itself must be large.
    share = top < np.inf or shown.max() <= 1
    large = outside > _OUTSIDE if share else chances[0].mean() > _BELOW_ZERO
    if large and chances.sum() > -np.log(_LUCK):
        both = chances[1].sum() > 1
        bounds = f"lies between the bounds 0 and {top:g}" if both else "is never below the bound 0"
        advice = (
            "--family beta on shares, or --family binomial with --trials"
            if both
            else "--transform log or sqrt"
        )
        yield f"{name!r} {bounds}, but {outside:.0%} of held-out intervals go beyond. Try {advice}."


def doubts(predictor: Predictor) -> tuple[str, ...]:
    """A warning for each fault, with its likely cause and the option to try."""
    problem, options, data = predictor.problem, predictor.problem.options, predictor.problem.data
    if options.lacking(Ability.POSTERIOR):
        return ()
    family, values = options.of(FamilyOptions), predictor.parameters(Choice(1))[0]
    # Otherwise the fitted likelihood is not that of the covariance which is used here.
    kriged = not options.lacking(Ability.GAUSSIAN, Ability.NEAR_PARENT, Ability.RESIDUAL)
    first, found = np.unique(data.site_numbers(), return_index=True)[1], []
    for number, name in enumerate(options.response_names):
        rows = first[data.rows.response_of[first] == number]
        own: list[str] = []
        if len(rows) < _FEWEST_SITES:
            continue
        if not options.lacking(Ability.GAUSSIAN):
            shown = problem.likelihood.shown(data.response[data.rows.response_of == number], None)
            own += _pile(shown, name)
        if kriged and (held := _held_out(predictor, values, rows)) is not None:
            own += () if family.transform else _bounds(held, shown, name)
            # A vertex of a contour is predicted exactly by the next, however good the map is.
            own += (
                ()
                if own or least_nugget(data)
                else _calibration(held, not family.transform and _reaches(shown))
            )
            blind = [*_skill(held)]
        else:
            blind = []
        if problem.design.clock is None and not problem.design.varying_coefficients:
            blind = [*_short_ranges(problem, values, rows)] or blind
        found += [
            *own,
            *(f"For {name!r}: {each}" if problem.design.responses else each for each in blind),
        ]
    return tuple(found)
