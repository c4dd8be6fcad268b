"""What the groups and the splines do: each level's effect, and each curve."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.inference.diagnostics import INTERVAL, summarize
from bigspatial_jax.io import times
from bigspatial_jax.prediction.predictor import Choice, Predictor, tabulated
from bigspatial_jax.terms.group import ALONE, Group
from bigspatial_jax.terms.spline import Spline

_POINTS = 100
_FIGURES = ["mean", "sd", "lower", "upper"]


def _summary(drawn: np.ndarray) -> np.ndarray:
    return summarize({str(k): each for k, each in enumerate(np.moveaxis(drawn, -1, 0))}).to_numpy()


def _coded(predictor: Predictor, group: Group) -> np.ndarray:
    """Each level's effect is predicted at one of its own rows, with all else left out."""
    design, rows = predictor.problem.design, predictor.problem.data.rows
    place = [each.column for each in design.coded].index(group.column) - len(design.coded)
    own = rows.take(np.unique(rows.sites[:, place], return_index=True)[1])
    sites = own.sites.copy()
    sites[:, -len(design.coded) :] = 0
    sites[:, place] = own.sites[:, place] + ALONE
    alone = dataclasses.replace(own, sites=sites, covariates=0 * own.covariates)
    return tabulated(predictor.mixtures(alone, True, Choice(None)), len(sites), INTERVAL).T


def _of_response(predictor: Predictor, number: int) -> Iterator[tuple[Any, Any, np.ndarray]]:
    """Each term, its levels or values, and their `_FIGURES`."""
    design, data = predictor.problem.design, predictor.problem.data
    drawn = np.split(predictor.result.coefficients, data.rows.responses, axis=-1)[number]
    for term, own in design.by_term(drawn):
        if isinstance(term, Group):
            yield term, term.levels, _coded(predictor, term) if term.coded else _summary(own)
        elif isinstance(term, Spline):
            x, place = (
                term.spaced(_POINTS),
                1 + design.trend_terms.index(term.column),
            )
            centre = data.by_response()[number].rows.covariates[:, place].mean()
            yield term, x, _summary(own @ term.at(x).T + drawn[..., [place]] * (x - centre))


def effects(predictor: Predictor) -> pd.DataFrame:
    """See `Fit.effects`."""
    design, tables = predictor.problem.design, []
    for number, name in enumerate(design.responses or [None]):
        for term, places, figures in _of_response(predictor, number):
            table = pd.DataFrame(figures, columns=_FIGURES)
            if predictor.problem.options.method == "map" and not getattr(term, "coded", False):
                table[_FIGURES[1:]] = np.nan
            named: dict[str, Any] = {"response": name} if name else {}
            named |= {"term": term.column, "level": None, "value": np.nan}
            named |= {"level" if isinstance(term, Group) else "value": places}
            if isinstance(term, Spline) and (clock := term.linear.clock) and clock.unit != "number":
                named["date"] = times.written(np.round(places), clock.unit)
            tables.append(pd.DataFrame(named).join(table))
    if not tables:
        raise InputError("This fit has no groups and no splines, and so no effects to list.")
    table = pd.concat(tables, ignore_index=True)
    return table[[*table.columns.drop(_FIGURES), *_FIGURES]]
