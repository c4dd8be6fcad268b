"""From a result and a table of sites to predictive distributions and draws, for every model."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.base import Ability, InputError, require_count, warn_of_data
from bigspatial_jax.data import Rows, checks, fills, reading, with_response
from bigspatial_jax.data.censoring import scored
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.inference.thinning import representatives
from bigspatial_jax.io import columns
from bigspatial_jax.io.columns import has_column
from bigspatial_jax.models.base import view
from bigspatial_jax.posterior import Problem, Result, Values, picked, predictive
from bigspatial_jax.posterior import latent as sampled
from bigspatial_jax.posterior.latent import spread_draws
from bigspatial_jax.posterior.predictive import Economy, Formulas
from bigspatial_jax.prediction.economy import economy
from bigspatial_jax.runtime.devices import numerics
from bigspatial_jax.runtime.transforms import concatenate

# Parameter uncertainty shrinks with n while the cost of each draw grows.
_MANY_SITES, _FEW_COMPONENTS, _MANY_COMPONENTS = 5000, 16, 64
# Below this many sites, few draws seldom do for all, and trying costs as much as using all.
_WORTH_TRYING = 1000
# Of a field that was sampled.
PREDICTING_DRAWS = 200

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
        usual: Any = predictive if problem.family is None else sampled
        own = (model.formulas(problem, result) for model in problem.options.models())
        self._own = next(filter(None, own), None)
        self._usual = Formulas(usual.marginals, usual.map_draws)

    def _formulas(self, choice: Choice) -> Formulas:
        """Unless the user chooses the draws, kriging does no more work than it needs."""
        if self._own or self.problem.family is not None or choice != Choice(None):
            return self._own or self._usual
        sparing: list[Any] = [partial(each, economy=self._economy) for each in self._usual]
        return Formulas(*sparing)

    @cached_property
    def _economy(self) -> Economy | None:
        given = self._posed(False), self.plan, self.result, self.parameters(Choice(None))
        return economy(
            *given, fewer=len(self.plan.coords) > _WORTH_TRYING and not self.problem.design.groups
        )

    def rows(self, frame: pd.DataFrame, latent: bool, response: int = 0) -> Rows:
        """New rows of one response. Errors name the rows by the frame's index."""
        design, family = self.problem.design, self.problem.likelihood
        # The rows of a response's first component carry the sizes for all.
        sized = len(family.components) - 1 if family.components else response
        known = not latent and family.is_sized(sized)
        for name, meaning in (
            (design.noise_column(response), "no known error: their noise is the nugget alone"),
            (design.size, "one trial, or one unit of exposure"),
        ):
            if known and name is not None and not has_column(frame, name):
                known = False
                warn_of_data(
                    f"The sites have no column {name!r}, so the predictions are for "
                    f"observations with {meaning}."
                )
        if known and design.responses and (name := design.noise_column(response)):
            frame = _without_blanks(frame, name)
        rows = design.rows(frame, with_noise=known, response=response, sample=int(not latent))
        if known and rows.size is not None:
            reading.require_counts(frame, self.problem.options, None, rows.size, sized)
        if design.samples and not latent:
            # A value that the site's first sample lacks shares its noise. Any other is new.
            rows.sites[pd.MultiIndex.from_arrays(rows.sites.T).isin(self._measured), -1] = -1
        checks.note_new_levels(design, frame, latent)
        checks.note_ends_of_splines(design, frame)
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
            if self.result.effects:
                raise InputError("map_tree is for model treed with a Gaussian response.")
            return [view(self.problem, self.result, "map_tree")]
        if self.result.effects:
            return spread_draws(self.result.effects, int(min(count, most)))
        values = {name: v.reshape(-1, *v.shape[2:]) for name, v in self.result.values.items()}
        names = sorted({*self.problem.space.priors, *values.keys() & {"n_knots"}})
        free = [values[name].reshape(len(values[name]), -1) for name in names]
        if self.problem.options.lacking(Ability.FIXED_PARAMETERS):
            # A parameter's place then means nothing from one draw to the next.
            shown = self.problem.covariance.report(self.result.values).values()
            free = [each.reshape(len(values["nugget"]), -1) for each in shown]
        picks = representatives(np.hstack(free), int(min(count, most))) if free else [0]
        return picked(self.result.values, picks)

    def mixtures(
        self, rows: Rows, latent: bool, choice: Choice
    ) -> Iterator[tuple[Numbers, Mixture]]:
        """Batches of row numbers, and the distribution there of y or, for counts, of η."""
        with numerics():
            parameters, model = self.parameters(choice), self._model(choice.separate_leaves)
            given, unseen = (
                (model, self.problem.trend, parameters, rows, latent),
                self._unseen(rows),
            )
            for numbers, means, variances in self._formulas(choice).marginals(*given):
                for name, labels in unseen:
                    variances += np.outer(
                        [each[name] ** 2 for each in parameters], labels[numbers] > 0
                    )
                yield numbers, Mixture(means, variances)

    def _unseen(self, rows: Rows) -> list[tuple[str, Numbers]]:
        """For each group among the covariates that has new labels: its sd's name, and those."""
        if rows.unseen is None:
            return []
        design, found = self.problem.design, []
        for group, labels in zip(
            (g for g in design.groups if not g.coded), rows.unseen.T, strict=True
        ):
            for k in np.unique(rows.response_of[labels > 0]):
                found.append((design.spread_name(group, int(k)), labels * (rows.response_of == k)))
        return found

    def _components(self, rows: Rows) -> list[Rows]:
        """The same rows for each component of the response; or just themselves."""
        family = self.problem.likelihood
        found = [rows.shifted(k) for k in range(len(family.components))] or [rows]
        for k, each in enumerate(found if family.components else ()):
            if not family.is_sized(k):
                found[k] = dataclasses.replace(each, size=np.ones(len(rows.sites)))
        return found

    def distributions(
        self, rows: Rows, latent: bool, choice: Choice
    ) -> Iterator[tuple[Numbers, Any]]:
        """As `mixtures`, but on the scale of the response: of counts, or their `latent` rates."""
        family = self.problem.likelihood
        if names := family.default_priors():
            drawn = self.parameters(choice)
            family = family.at({name: np.array([[each[name]] for each in drawn]) for name in names})

        def of(rows: Rows) -> Iterator[tuple[Numbers, Any]]:
            member = family.member(int(rows.response_of[0]))
            for numbers, mixture in self.mixtures(rows, latent, choice):
                size = None if rows.size is None else rows.size[numbers]
                for some, each in member.distributions(mixture, size, latent):
                    yield numbers[some], each

        # Components are at the same places, and so come in the same batches.
        for parts in zip(*map(of, self._components(rows)), strict=True):
            yield parts[0][0], family.joined([each for _, each in parts])

    def maps(
        self,
        rows: Rows,
        latent: bool,
        choice: Choice,
        draws: int,
        seed: int,
        n_frequencies: int | None,
        expected: bool = False,
    ) -> Iterator[tuple[slice, Float[np.ndarray, "some rows"]]]:
        """Joint draws on the scale of the response, some at a time, with their numbers.

        If `expected`, `latent` ones are the mean of a measurement, over any nugget.
        """
        require_count("seed", seed, 0)
        if n_frequencies is not None:
            require_count("n_frequencies", n_frequencies, 1)
        family, rng = self.problem.likelihood, np.random.default_rng([seed, 1])
        rows = concatenate(parts := self._components(rows), axis=0)
        members = {
            int(k): np.flatnonzero(rows.response_of == k) for k in np.unique(rows.response_of)
        }
        with numerics():
            model, parameters = self._model(choice.separate_leaves), self.parameters(choice, draws)
            if self.result.effects and choice.parameter_draws is None:
                parameters = sampled.bundled(model, parameters, len(rows.sites))
            given = self.problem.trend, parameters, rows, latent, draws, seed, n_frequencies
            for numbers, some in self._formulas(choice).map_draws(model, *given):
                values = parameters[numbers.start % len(parameters)]
                for name, labels in self._unseen(rows):
                    effects = values[name] * rng.standard_normal((len(some), labels.max() + 1))
                    some = some + effects[:, labels] * (labels > 0)
                found, own = np.empty(some.shape), family.at(values)
                nuggets = self._nuggets(model, values, rows) if expected else None
                for k, at in members.items():
                    if nuggets is not None:
                        found[:, at] = own.member(k).expected(some[:, at], nuggets[at])
                    else:
                        size = None if rows.size is None else rows.size[at]
                        found[:, at] = own.member(k).measured(rng, some[:, at], size, latent)
                yield numbers, family.joined(np.split(found, len(parts), axis=1))

    def _nuggets(self, model: Any, values: Values, rows: Rows) -> Float[np.ndarray, " rows"]:
        """The variance of η about the noise-free field, with that of any group left unnamed."""
        sites = model.covariance.read(rows.sites)
        found = np.array(predictive.nugget_at(model.covariance, values, sites))
        design = self.problem.design
        for group, unnamed in zip(design.groups, design.without_level(rows).T, strict=True):
            for k in np.unique(rows.response_of):
                found += (
                    values[design.spread_name(group, int(k))] ** 2
                    * unnamed
                    * (rows.response_of == k)
                )
        return found

    def held_out(
        self, test: pd.DataFrame, response: int, choice: Choice
    ) -> Iterator[tuple[Numbers, Any, Float[np.ndarray, " rows"]]]:
        """For the rows that have that response: their places, distributions and values."""
        options, family = self.problem.options, self.problem.family
        name, design = options.response_names[response], self.problem.design
        measured = [name, *design.numeric_covariates]
        test = fills.without_codes(scored(test, name), measured, [name], options.missing)
        frame, observed = with_response(test, name)
        fills.warn_of_fill_values(frame, [name])
        if family is not None and family.components:
            family.divided(columns.column(frame, name), observed)
        elif family is not None:
            with numerics():
                sizes = design.sizes(frame, family.is_sized(response))
                reading.require_counts(frame, options, observed, sizes, response)
        for rows, each in self.distributions(self.rows(frame, False, response), False, choice):
            yield frame.index.to_numpy()[rows], each, observed[rows]

    def _posed(self, separate: bool) -> Problem:
        problem = self.problem
        for model in problem.options.models():
            problem = model.predicting(problem)
        return view(problem, self.result, "separate_leaves") if separate else problem

    def _model(self, separate: bool) -> Any:
        if separate not in self._models:
            self._models[separate] = self._posed(separate).model(self.plan.retuned())
        return self._models[separate]


def _without_blanks(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A response that was not measured in some row has no known error there."""
    series = columns.column(frame, name)
    known = columns.numbers(series, allow_missing=True)
    if blank := np.isnan(known).sum():
        warn_of_data(f"{name!r} is blank in {blank:,} rows, whose noise is then the nugget alone.")
    return frame.assign(**{str(series.name): np.nan_to_num(known)})
