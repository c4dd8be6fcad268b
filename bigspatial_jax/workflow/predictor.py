"""From a result and a table of sites to predictive distributions and draws, for every model."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.errors import InputError, require_count, warn_of_data
from bigspatial_jax.evaluation.counts import SITES_AT_ONCE, Counts, Rates
from bigspatial_jax.evaluation.mixture import Mixture
from bigspatial_jax.evaluation.rescaled import SCALES, Rescaled
from bigspatial_jax.evaluation.thinning import representatives
from bigspatial_jax.io.columns import has_column
from bigspatial_jax.models import collapsed, dynamic, prediction
from bigspatial_jax.models import latent as counted
from bigspatial_jax.models.draws import picked
from bigspatial_jax.models.observations import Rows
from bigspatial_jax.models.parameters import Values
from bigspatial_jax.models.treed import TreedModel
from bigspatial_jax.runtime import numerics
from bigspatial_jax.workflow import checks, partitions
from bigspatial_jax.workflow.design import with_response
from bigspatial_jax.workflow.latent import PREDICTING_DRAWS, spread_draws
from bigspatial_jax.workflow.observed import require_counts
from bigspatial_jax.workflow.problem import Problem
from bigspatial_jax.workflow.result import Result

# Parameter uncertainty shrinks with n while the cost of each draw grows.
_MANY_SITES, _FEW_COMPONENTS, _MANY_COMPONENTS = 5000, 16, 64

Numbers = Int[np.ndarray, " rows"]


class Choice(NamedTuple):
    """Which draws of the parameters a prediction uses, and under which covariance."""

    parameter_draws: int | None
    map_tree: bool = False
    separate_leaves: bool = False


def tabulated(
    batches: Iterable[tuple[Numbers, Any]],
    count: int,
    levels: Sequence[float] = (),
    threshold: float | None = None,
) -> Float[np.ndarray, "figures count"]:
    """At `count` rows: the mean, the sd, these quantiles, and any chance of exceeding."""
    table = np.empty((2 + len(levels) + (threshold is not None), count))
    for rows, each in batches:
        with np.errstate(over="ignore", invalid="ignore"):
            table[: 2 + len(levels), rows] = each.mean(), each.sd(), *map(each.quantile, levels)
        if threshold is not None:
            table[-1, rows] = each.exceedance(threshold)
    if lost := np.sum(~np.isfinite(table).all(axis=0)):
        warn_of_data(f"{lost:,} predictions overflow, and are infinite or empty.")
    return table


class Predictor:
    """It keeps the models that it has built."""

    def __init__(self, problem: Problem, plan: Plan, result: Result) -> None:
        self.problem, self.plan, self.result = problem, plan, result
        self._models: dict[bool, Any] = {}
        self._method: Any = prediction if problem.family is None else counted
        if problem.options.dynamic:
            self._method = dynamic

    def rows(self, frame: pd.DataFrame, latent: bool, response: int = 0) -> Rows:
        """New rows of one response. Errors name the rows by the frame's index."""
        design, known = self.problem.design, not latent
        for name, meaning in (
            (design.noise_sd, "no known error: their noise is the nugget alone"),
            (design.size, "one trial, or one unit of exposure"),
        ):
            if known and name is not None and not has_column(frame, name):
                known = False
                warn_of_data(
                    f"The sites have no column {name!r}, so the predictions are for "
                    f"observations with {meaning}."
                )
        rows = design.rows(frame, with_noise=known, response=response, sample=int(not latent))
        if design.samples and not latent:
            # A value that the site's first sample lacks shares its noise. Any other is new.
            rows.sites[pd.MultiIndex.from_arrays(rows.sites.T).isin(self._measured), -1] = -1
        checks.warn_of_distant_sites(self.problem.data.rows, rows)
        checks.warn_of_extrapolation(design, self.problem.data.rows, rows, frame.index.to_numpy())
        return rows

    @cached_property
    def _measured(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(self.problem.data.rows.sites.T)

    def parameters(self, choice: Choice, most: float = np.inf) -> list[Values]:
        """The draws that stand for the posterior in a prediction."""
        count = choice.parameter_draws
        if count is None:
            count = _FEW_COMPONENTS if len(self.plan.coords) > _MANY_SITES else _MANY_COMPONENTS
            count = PREDICTING_DRAWS if self.result.effects else count
        require_count("parameter_draws", count, 1)
        if choice.map_tree:
            if choice.parameter_draws is not None:
                raise InputError("map_tree is one draw; leave out parameter_draws.")
            return [partitions.best_draw(self.problem, self.result)]
        if self.result.effects:
            return spread_draws(self.result.effects, int(min(count, most)))
        values = {name: v.reshape(-1, *v.shape[2:]) for name, v in self.result.values.items()}
        names = sorted({*self.problem.space.priors, *values.keys() & {"n_knots"}})
        free = [values[name].reshape(len(values[name]), -1) for name in names]
        if self.problem.options.random_tree:
            # A region's number means nothing from one draw to the next.
            shown = self.problem.covariance.report(self.result.values).values()
            free = [each.reshape(len(values["nugget"]), -1) for each in shown]
        picks = representatives(np.hstack(free), int(min(count, most))) if free else [0]
        return picked(self.result.values, picks)

    def mixtures(
        self, rows: Rows, latent: bool, choice: Choice
    ) -> Iterator[tuple[Numbers, Mixture]]:
        """Batches of row numbers, and the distribution there of y or, for counts, of η."""
        with numerics():
            parameters, problem = self.parameters(choice), self.problem
            if problem.options.collapsed and not choice.separate_leaves:
                coefficients = np.concatenate(self.result.coefficients)
                batches = collapsed.marginals(problem.data, parameters, coefficients, rows, latent)
            else:
                model = self._model(choice.separate_leaves)
                batches = self._method.marginals(model, problem.trend, parameters, rows, latent)
            for numbers, *moments in batches:
                yield numbers, Mixture(*moments)

    def distributions(
        self, rows: Rows, latent: bool, choice: Choice
    ) -> Iterator[tuple[Numbers, Any]]:
        """As `mixtures`, but on the scale of the response: of counts, or their `latent` rates."""
        family, transform = self.problem.family, self.problem.options.transform
        for numbers, mixture in self.mixtures(rows, latent, choice):
            if family is None or rows.size is None:
                yield numbers, mixture if transform is None else Rescaled(mixture, transform)
                continue
            for start in range(0, len(numbers), SITES_AT_ONCE):
                some = slice(start, start + SITES_AT_ONCE)
                rates = Rates(Mixture(*(part[:, some] for part in mixture)), family)
                yield numbers[some], rates if latent else Counts(rates, rows.size[numbers[some]])

    def maps(
        self,
        rows: Rows,
        latent: bool,
        choice: Choice,
        draws: int,
        seed: int,
        n_frequencies: int | None,
    ) -> Iterator[tuple[slice, Float[np.ndarray, "some rows"]]]:
        """Joint draws on the scale of the response, some at a time, with their numbers."""
        require_count("seed", seed, 0)
        if n_frequencies is not None:
            require_count("n_frequencies", n_frequencies, 1)
        if self.problem.options.collapsed:
            raise InputError("The collapsed sampler has no posterior of maps; fit without sampler.")
        family, rng = self.problem.family, np.random.default_rng([seed, 1])
        with numerics():
            model, parameters = self._model(choice.separate_leaves), self.parameters(choice, draws)
            given = parameters, rows, latent, draws, seed, n_frequencies
            for numbers, some in self._method.map_draws(model, self.problem.trend, *given):
                if family is not None and rows.size is not None:
                    some = family.rate(some)
                    some = some if latent else family.draw(rng, some, rows.size)
                transform = self.problem.options.transform
                yield numbers, some if transform is None else SCALES[transform].back(some)

    def held_out(
        self, test: pd.DataFrame, response: int, choice: Choice
    ) -> Iterator[tuple[Numbers, Any, Float[np.ndarray, " rows"]]]:
        """For the rows that have that response: their places, distributions and values."""
        options = self.problem.options
        frame, observed = with_response(test, name := options.response_names[response])
        checks.warn_of_fill_values(frame, [name])
        if self.problem.family is not None:
            require_counts(frame, options, observed, self.problem.design.sizes(frame))
        for rows, each in self.distributions(self.rows(frame, False, response), False, choice):
            yield frame.index.to_numpy()[rows], each, observed[rows]

    def _model(self, separate: bool) -> Any:
        """However a tree's leaves were fitted, they are knitted together unless `separate`."""
        if separate not in self._models:
            problem, plan = self.problem, self.plan.retuned()
            if separate or isinstance(problem.covariance, TreedModel):
                treed = partitions.treed(problem, "separate_leaves")
                treed = dataclasses.replace(treed, separate=separate)
                problem = dataclasses.replace(problem, covariance=treed)
            self._models[separate] = problem.model(plan)
        return self._models[separate]
