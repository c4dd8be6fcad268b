"""Choosing among models by cross-validation."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bigspatial_jax.api.runs import checked_options, fit
from bigspatial_jax.base.abilities import Ability
from bigspatial_jax.base.errors import (
    BigspatialError,
    ConvergenceWarning,
    DataWarning,
    InputError,
    require_count,
    warn_of_data,
)
from bigspatial_jax.data import censoring, cleaning
from bigspatial_jax.evaluation.folds import assign_folds, compare
from bigspatial_jax.io import columns, times
from bigspatial_jax.io.tables import Table, as_frame
from bigspatial_jax.options.columns import ColumnOptions
from bigspatial_jax.options.config import overlay
from bigspatial_jax.options.declared import NAMED_MODELS, SPLITS
from bigspatial_jax.options.table import MODEL_NAMES, MODELS
from bigspatial_jax.posterior.problem import Problem
from bigspatial_jax.prediction import limit_scores
from bigspatial_jax.prediction.predictor import Choice
from bigspatial_jax.runtime import announce, numerics

Models = Mapping[str, Mapping[str, Any]]

_BLOCKS_A_FOLD = 6
_SHAPE = {"model", "isotropic", "smoothness", "covariance", "regions", "config"}


def cross_validate(
    data: Table,
    coords: str | Sequence[str],
    response: str,
    *,
    models: str | Sequence[str] | Models | None = None,
    folds: int = 5,
    split: str = "blocked",
    blocks: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """A row for each model: its held-out scores, and whether it is `recommended`.

    `models` are names, or map names to keywords of `fit`; list the simplest first. The further
    keywords go to every fit. `split` is "blocked" or "random". `excess` is the CRPS above the best,
    or the log score if some responses are only limits.
    """
    require_count("folds", folds, 2)
    require_count("seed", seed, 0)
    blocks = _BLOCKS_A_FOLD * folds if blocks is None else blocks
    require_count("blocks", blocks, folds)
    if split not in SPLITS:
        raise InputError(f"split must be one of {', '.join(SPLITS)}; got {split!r}.")
    base = checked_options(coords, response, **options)
    frame = as_frame(data, base.coords, base.crs)
    shared = options | {"coords": coords, "response": response, "seed": seed}
    chosen = {n: _keywords(shared, own) for n, own in _models(models, options, len(frame)).items()}
    with numerics():
        # Everything that can be refused or warned of is, before the first fit.
        problems = _posed(frame, chosen)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        named = problems[0].options.of(ColumnOptions)
        for each in problems:
            frame = cleaning.cleaned(frame, each.options).frame
        frame = frame.reset_index(drop=True)
    for time in {each.design.clock.column for each in problems if each.design.clock}:
        frame = times.settled(frame, time)
    positions = problems[0].design.positions(frame)
    fold_of, block_of = assign_folds(positions, folds, blocks, split == "blocked", seed)
    tested = _testable(frame, fold_of, {name for each in problems for name in each.design.levels})
    fold_of = np.where(tested, fold_of, -1)
    censoring.note_limits(frame, named.response)
    # The whole table has been checked and cleaned, and a part of it must not be judged anew.
    for keywords, problem in zip(chosen.values(), problems, strict=True):
        keywords |= {"coords": problem.options.coords, "lonlat": problem.options.lonlat}
        keywords |= {"missing": "none", "keep": "copies,offset,coords"}
    scored = {n: _held_out_scores(n, frame, fold_of, own, progress) for n, own in chosen.items()}
    return compare(scored, block_of[tested])


def _models(models: str | Sequence[str] | Models | None, options: Mapping, rows: int) -> Models:
    if models is None and _SHAPE & options.keys():
        return {"given": {}}
    if models is None:
        plain = not options.keys() & {"family", "time", "varying_coefficients"}
        costly = [name for name in MODEL_NAMES if plain and rows >= MODELS[name].tried_from]
        models = ["isotropic", MODEL_NAMES[0], "smooth", *costly]
    return models if isinstance(models, Mapping) and models else named_models(models)


def named_models(names: str | Sequence[str] | Models) -> dict[str, Any]:
    """The keywords of `fit` that each name stands for."""
    names = [each.strip() for each in (names.split(",") if isinstance(names, str) else names)]
    if not names or set(names) - NAMED_MODELS.keys():
        raise InputError(f"models must list some of {', '.join(NAMED_MODELS)}; got {names}.")
    return {name: NAMED_MODELS[name] for name in names}


def _keywords(shared: dict[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """The mode is enough to rank models, unless another method is named or needed."""
    keywords = overlay({"fix": {}, "priors": {}} | shared, dict(own))
    options = checked_options(**keywords)
    sampled = bool(options.needing(Ability.CHAINS))
    sampled |= options.sampler != "auto" or options.precision != "float64"
    return keywords if sampled or "config" in keywords else {"method": "map"} | keywords


def _posed(frame: pd.DataFrame, chosen: Models) -> list[Problem]:
    problems: list[Problem] = []
    for keywords in chosen.values():
        with warnings.catch_warnings():
            if problems:
                warnings.simplefilter("ignore", DataWarning)
            problems.append(Problem.pose(frame, checked_options(**keywords)))
    if any(each.options.responses for each in problems):
        raise InputError("Cross-validation is for one response at a time.")
    if len({each.options.response for each in problems}) > 1:
        raise InputError("The models must all have the same response.")
    return problems


def _testable(frame: pd.DataFrame, fold_of: np.ndarray, labelled: set[str]) -> np.ndarray:
    """A label that only one fold has could not be predicted, so its rows always train."""
    tested = np.ones(len(frame), dtype=bool)
    for name in labelled:
        labels = columns.labels(columns.column(frame, name)).to_numpy()
        tested &= pd.Series(fold_of).groupby(labels).transform("nunique").to_numpy() > 1
    if len(np.unique(fold_of[tested])) < 2:
        raise InputError("Nearly every label lies in one fold alone; use split random.")
    if not tested.all():
        warn_of_data(f"{np.sum(~tested):,} rows are not scored: only their fold has their label.")
    return tested


def _held_out_scores(
    name: str, frame: pd.DataFrame, fold_of: np.ndarray, keywords: Mapping[str, Any], show: bool
) -> pd.DataFrame:
    """The rows of `scores.by_row`, in the order of the frame."""
    parts, folds = [], np.unique(fold_of[fold_of >= 0])
    complaints: list[str] = []
    for fold in folds:
        announce(show, f"{name}: fold {fold + 1} of {len(folds)}")
        test = np.flatnonzero(fold_of == fold)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)
                warnings.simplefilter("ignore", ConvergenceWarning)
                fitted = fit(frame[fold_of != fold], progress=False, **keywords)
                given, measured = (frame.iloc[test], 0, Choice(None)), []
                if len(censoring.without_limits(given[0], fitted.problem.options.response)):
                    measured = list(fitted.predictor.held_out(*given))
                rows = limit_scores.by_row(fitted.predictor, *given, measured)
                parts.append(rows.set_axis(test[rows.index]))
        except BigspatialError as error:
            raise type(error)(f"In fold {fold + 1} of model {name}: {error}") from None
        complaints += fitted.result.warnings[:1]
    if complaints:
        message = f"Model {name}, in {len(complaints)} of {len(folds)} folds: {complaints[0]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return pd.concat(parts).sort_index()
