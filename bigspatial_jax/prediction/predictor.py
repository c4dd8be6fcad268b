"""From a result and a table of sites to predictive distributions and draws, for every model."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.base import Ability, InputError, require_count, warn_of_data
from bigspatial_jax.data import Rows, checks, fills, packed, reading, with_response
from bigspatial_jax.data.censoring import scored
from bigspatial_jax.families.mixture import Mixture
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.families.rescaled import Rescaled
from bigspatial_jax.inference.thinning import representatives
from bigspatial_jax.io import columns
from bigspatial_jax.io.columns import has_column
from bigspatial_jax.models.base import view
from bigspatial_jax.posterior import Problem, Result, Values, picked, predictive
from bigspatial_jax.posterior import latent as sampled
from bigspatial_jax.posterior.latent import spread_draws
from bigspatial_jax.posterior.predictive import Economy, Formulas
from bigspatial_jax.prediction.economy import economy
from bigspatial_jax.runtime import capacity
from bigspatial_jax.runtime.devices import numerics
from bigspatial_jax.runtime.transforms import concatenate

# Parameter uncertainty shrinks with n while the cost of each draw grows.
_MANY_SITES, _FEW_COMPONENTS, _MANY_COMPONENTS = 5000, 16, 64
# Below this many sites, few draws seldom do for all, and trying costs as much as using all.
_WORTH_TRYING = 1000
# Of a field that was sampled.
PREDICTING_DRAWS = 200

Numbers = Int[np.ndarray, " rows"]
_Arguments = ParamSpec("_Arguments")
_Item = TypeVar("_Item")


def _in_float64(
    generator: Callable[_Arguments, Iterator[_Item]],
) -> Callable[_Arguments, Iterator[_Item]]:
    """Run each step of a generator under `numerics`, and restore the settings before it yields.

    A `with` block around a yield would impose them on the caller until the generator was closed.
    """

    @wraps(generator)
    def stepped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Iterator[_Item]:
        items = generator(*args, **kwargs)
        return iter(numerics()(partial(next, items, None)), None)

    return stepped


class Choice(NamedTuple):
    """Which draws of the parameters a prediction uses, and under which covariance."""

    parameter_draws: int | None
    map_tree: bool = False
    separate_leaves: bool = False


@numerics()
def tabulated(
    batches: Iterable[tuple[Numbers, Any]],
    count: int,
    levels: Sequence[float] = (),
    threshold: float | None = None,
    *,
    blank_noise: bool = False,
) -> Float[np.ndarray, "figures count"]:
    """At `count` rows: the mean, the sd, these quantiles, and any chance of exceeding.

    With `blank_noise`, a mean or an sd that would change with the fit's seed is NaN.
    """
    table = np.empty((2 + len(levels) + (threshold is not None), count))
    noisy = np.zeros(table.shape, dtype=bool)
    for rows, each in batches:
        with np.errstate(over="ignore", invalid="ignore"):
            table[: 2 + len(levels), rows] = each.mean(), each.sd(), *map(each.quantile, levels)
        if threshold is not None:
            table[-1, rows] = each.exceedance(threshold)
        if blank_noise and isinstance(each, Rescaled):
            noisy[:2, rows] = each.noisy_moments()
    if lost := np.sum(~(np.isfinite(table) | noisy).all(axis=0)):
        warn_of_data(f"{lost:,} predictions overflow, and are infinite or empty.")
    if noisy.any():
        warn_of_data(
            f"The sd is left empty at {noisy[1].sum():,} sites, and the mean at "
            f"{noisy[0].sum():,}: the posterior's far tail rules them, and they would change with "
            f"the seed. Use median, lower and upper there."
        )
    return np.where(noisy, np.nan, table)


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
        return economy(
            self._posed(False),
            self.plan,
            self.result,
            self.parameters(Choice(None)),
            fewer=len(self.plan.coords) > _WORTH_TRYING and self._pilots_speak_for_all(),
        )

    def _pilots_speak_for_all(self) -> bool:
        """Whether draws that stand for the rest at a few pilot sites will do so at every site.

        They will not if some parameters act on few sites, such as those beside a tree's border, in
        a small region, or of a rare response or level. Nor will they under a transform, which
        makes a small error in the variance a bias of the mean.
        """
        options, design = self.problem.options, self.problem.design
        local = options.lacking(Ability.STATIONARY, Ability.FIXED_KNOTS)
        return not (local or design.groups or design.entries or options.of(FamilyOptions).transform)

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
        rows = packed.new_rows(
            design, frame, with_noise=known, response=response, sample=int(not latent)
        )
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

    def parameters(self, choice: Choice) -> list[Values]:
        """The draws that stand for the posterior in a prediction."""
        count = choice.parameter_draws
        varying_set = self.problem.options.lacking(Ability.FIXED_PARAMETERS)
        if count is None:
            # However many the sites, those beside a border stay unsure of their region.
            few = len(self.plan.coords) > _MANY_SITES and not varying_set
            count = _FEW_COMPONENTS if few else _MANY_COMPONENTS
            count = PREDICTING_DRAWS if self.result.effects else count
        require_count("parameter_draws", count, 1)
        if choice.map_tree:
            if choice.parameter_draws is not None:
                raise InputError("map_tree is one draw; leave out parameter_draws.")
            if self.result.effects:
                raise InputError("map_tree is for model treed with a Gaussian response.")
            return [view(self.problem, self.result, "map_tree")]
        if self.result.effects:
            return spread_draws(self.result.effects, count)
        values = {name: v.reshape(-1, *v.shape[2:]) for name, v in self.result.values.items()}
        names = sorted({*self.problem.space.priors, *values.keys() & {"n_knots"}})
        free = [values[name].reshape(len(values[name]), -1) for name in names]
        if varying_set:
            # A parameter's place then means nothing from one draw to the next.
            shown = self.problem.covariance.report(self.result.values).values()
            free = [each.reshape(len(values["nugget"]), -1) for each in shown]
        picks = representatives(np.hstack(free), count) if free else [0]
        return picked(self.result.values, picks)

    @_in_float64
    def mixtures(
        self, rows: Rows, latent: bool, choice: Choice
    ) -> Iterator[tuple[Numbers, Mixture]]:
        """Batches of row numbers, and the distribution there of y or, for counts, of η."""
        parameters, model = self.parameters(choice), self._model(choice.separate_leaves)
        batches = self._formulas(choice).marginals(
            model, self.problem.trend, parameters, rows, latent
        )
        unseen = self._unseen(rows)
        for numbers, means, variances in batches:
            for name, labels in unseen:
                variances += _by_component(parameters, name) ** 2 * (labels[numbers] > 0)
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
        found = [packed.shifted(rows, k) for k in range(len(family.components))] or [rows]
        for k, each in enumerate(found if family.components else ()):
            if not family.is_sized(k):
                found[k] = dataclasses.replace(each, size=np.ones(len(rows.sites)))
        return found

    @_in_float64
    def distributions(
        self, rows: Rows, latent: bool, choice: Choice
    ) -> Iterator[tuple[Numbers, Any]]:
        """As `mixtures`, but on the scale of the response: of counts, or their `latent` rates."""
        family = self.problem.likelihood
        if names := family.default_priors():
            drawn = self.parameters(choice)
            family = family.at({name: _by_component(drawn, name) for name in names})

        def of(rows: Rows) -> Iterator[tuple[Numbers, Any]]:
            member = family.member(int(rows.response_of[0]))
            for numbers, mixture in self.mixtures(rows, latent, choice):
                size = None if rows.size is None else rows.size[numbers]
                for some, each in member.distributions(mixture, size, latent):
                    yield numbers[some], each

        # Components are at the same places, and so come in the same batches.
        for parts in zip(*map(of, self._components(rows)), strict=True):
            yield parts[0][0], family.joined([each for _, each in parts])

    @_in_float64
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

        If `expected`, `latent` ones are the mean of a measurement, over any nugget that the data
        have not revealed. The seed also orders the stored draws that `mixtures` uses, so the maps
        are fair draws from it however few they are, and other seeds give independent ones.
        """
        require_count("seed", seed, 0)
        capacity.require_at_most("seed", seed, np.iinfo(np.int64).max)
        if n_frequencies is not None:
            require_count("n_frequencies", n_frequencies, 1)
            most = capacity.MOST_OF_OPTION["n_frequencies"]
            capacity.require_at_most("n_frequencies", n_frequencies, most)
        family, rng = self.problem.likelihood, np.random.default_rng([seed, 1])
        rows = concatenate(parts := self._components(rows), axis=0)
        members = {
            int(k): np.flatnonzero(rows.response_of == k) for k in np.unique(rows.response_of)
        }
        model, stored = self._model(choice.separate_leaves), self.parameters(choice)
        parameters = [
            sampled.with_fields_shuffled(rng, stored[k])
            for k in rng.permutation(len(stored))[:draws]
        ]
        noise_free: Any = latent
        if expected and self.problem.family is not None:
            shared = sampled.shared_nuggets(model, rows)
            noise_free = latent if shared is None else latent & (shared.fitted < 0)
        unseen, unnamed = self._unseen(rows), self._unnamed(rows) if expected else []
        for numbers, some in self._formulas(choice).map_draws(
            model, self.problem.trend, parameters, rows, noise_free, draws, seed, n_frequencies
        ):
            values = parameters[numbers.start % len(parameters)]
            for name, labels in unseen:
                effects = values[name] * rng.standard_normal((len(some), labels.max() + 1))
                some = some + effects[:, labels] * (labels > 0)
            found, own = np.empty(some.shape), family.at(values)
            if expected:
                sites = model.covariance.read(rows.sites)
                nuggets = np.asarray(predictive.nugget_at(model.covariance, values, sites))
                nuggets = nuggets * noise_free + sum(values[n] ** 2 * at for n, at in unnamed)
            for k, at in members.items():
                if expected:
                    found[:, at] = own.member(k).expected(some[:, at], nuggets[at])
                else:
                    size = None if rows.size is None else rows.size[at]
                    found[:, at] = own.member(k).measured(rng, some[:, at], size, latent)
            yield numbers, family.joined(np.split(found, len(parts), axis=1))

    def _unnamed(self, rows: Rows) -> list[tuple[str, Bool[np.ndarray, " rows"]]]:
        """For each group and response: the name of its sd, and the rows that have no level."""
        design, response_of = self.problem.design, rows.response_of
        if not design.groups:
            return []
        lacking = np.vstack([design.without_level(own) for _, own in packed.dense_pieces(rows)])
        return [
            (design.spread_name(group, int(k)), unnamed & (response_of == k))
            for group, unnamed in zip(design.groups, lacking.T, strict=True)
            for k in np.unique(response_of)
        ]

    def held_out(
        self, test: pd.DataFrame, response: int, choice: Choice
    ) -> Iterator[tuple[Numbers, Any, Float[np.ndarray, " rows"]]]:
        """For the rows that have that response: their places, distributions and values."""
        options, family = self.problem.options, self.problem.family
        name, design = options.response_names[response], self.problem.design
        test = self.problem.test_rows(scored(test, name), name)
        frame, observed = with_response(test, name)
        fills.warn_of_fill_values(frame, [name], design.coords, options.kept_values)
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


def _by_component(parameters: Sequence[Values], name: str) -> Float[np.ndarray, "components 1"]:
    """A parameter's value in each component of a mixture, which has one for each latent field."""
    values = [[each[name]] for each in parameters]
    return np.repeat(values, [sampled.field_count(each) for each in parameters], axis=0)


def _without_blanks(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A response that was not measured in some row has no known error there."""
    series = columns.column(frame, name)
    known = columns.numbers(series, allow_missing=True)
    if blank := np.isnan(known).sum():
        warn_of_data(f"{name!r} is blank in {blank:,} rows, whose noise is then the nugget alone.")
    return frame.assign(**{str(series.name): np.nan_to_num(known)})
