"""`fit`, `resume` and `load`."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bigspatial_jax.api.fit import Fit
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.base.errors import InputError, RunError, noting
from bigspatial_jax.fitting import precision
from bigspatial_jax.inference.chains import Chains
from bigspatial_jax.io.atomic import locked
from bigspatial_jax.io.runs import RunFolder
from bigspatial_jax.io.tables import Table, as_frame
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.declared import KEYWORDS
from bigspatial_jax.posterior import Problem, Result
from bigspatial_jax.prediction import residuals
from bigspatial_jax.prediction.predictor import Predictor
from bigspatial_jax.runtime import announce, capacity, hosts, memory, numerics
from bigspatial_jax.runtime.placement import device_name, on_device

# With fewer, a fit leaves too little behind to be worth a collection.
_MANY_SITES = 50_000


def fit(
    data: Table,
    coords: str | Sequence[str],
    response: str | Sequence[str],
    *,
    out: str | Path | None = None,
    config: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
    device: str | None = None,
    **options: Any,
) -> Fit:
    """Fit a spatial regression to a table: a data frame, an xarray or a file.

    The further keywords are the options of `bigspatial fit` (see docs/reference.md), and
    `priors` and `covariance`; `model` and `family` may be your own. They take precedence over a
    YAML file in `config`. With `out`, the run is saved there as it goes. `device` is "auto", "cpu"
    or "gpu", and the fit that is returned predicts there too.
    """
    keywords = _keywords(config, options | ({} if device is None else {"device": device}))
    chosen = _model_options(coords, response, keywords)
    folder = None if out is None else RunFolder(out)
    if folder:
        folder.require_free(overwrite)
    memory.release_programs()
    with on_device(keywords.get("device")), numerics():
        problem = _posed(as_frame(data, chosen.coords, chosen.crs), chosen, progress)
        _require_room(problem)
        hosts.agree("their data", problem.data.response, problem.data.rows.sites)
        plan = problem.prepare()
        announce(progress, f"fitting on the {device_name()}")
        if folder is None:
            return _complete(problem, plan, None, progress)
        with folder.created(problem, overwrite), _resumable(folder):
            return _complete(problem, plan, folder, progress)


@contextmanager
def _resumable(folder: RunFolder) -> Iterator[None]:
    """Name the device in the run, and say how to go on after Ctrl-C or a lack of memory."""
    advice = f"Go on with: bigspatial resume {folder.path}"
    try:
        folder.name_device(device_name())
        with on_device(None, f"What was saved is intact. {advice}"):
            yield
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(advice)
        raise


def _require_room(problem: Problem) -> None:
    """Refuse, before any work, a posterior whose draws would not fit in memory."""
    capacity.require_posterior(
        method=problem.options.method,
        chains=problem.options.chains,
        draws=problem.options.draws,
        parameters=problem.space.dimension,
        coefficients=len(problem.design.coefficient_names),
        integrated=problem.family is None,
    )


def _posed(frame: pd.DataFrame, options: Options, show: bool) -> Problem:
    def trial(frame: pd.DataFrame, options: Options) -> tuple[Problem, Plan, Result]:
        with warnings.catch_warnings(action="ignore"):
            problem = Problem.pose(frame, options)
            fitted = _complete(problem, problem.prepare(), None, show)
        return problem, fitted.plan, fitted.result

    with noting() as notes:
        for model in options.models():
            options = model.settled(frame, options, trial)
    problem = Problem.pose(frame, options)
    return dataclasses.replace(problem, notes=(*problem.notes, *notes))


def checked_options(
    coords: str | Sequence[str],
    response: str | Sequence[str],
    *,
    config: str | Path | None = None,
    **options: Any,
) -> Options:
    """The keywords of `fit` that define a model, as one object."""
    return _model_options(coords, response, _keywords(config, options))


def _keywords(config: str | Path | None, options: dict[str, Any]) -> dict[str, Any]:
    """The `options`, laid over those in a config file."""
    for name in options.keys() - {*KEYWORDS, "device"}:
        raise InputError(f"fit has no option {name!r}. The options are {', '.join(KEYWORDS)}.")
    if config is not None:
        from bigspatial_jax.options.config import overlay, read_config

        return overlay(read_config(config), options)
    return options


def _model_options(
    coords: str | Sequence[str], response: str | Sequence[str], keywords: dict[str, Any]
) -> Options:
    # The device is no part of the model, so a run may go on, and predict, on another.
    options = {name: value for name, value in keywords.items() if name != "device"}
    if isinstance(response, list | tuple):
        names = list(map(str, response))
        response, options["responses"] = ",".join(names), names if len(names) > 1 else ()
    options.update(coords=coords, response=response)
    return Options(**options)


def resume(
    path: str | Path, *, draws: int | None = None, progress: bool = True, device: str | None = None
) -> Fit:
    """Finish an interrupted run with the draws that it would have had; load a finished one.

    With `draws`, its chains go on until each has so many. `device` is as for `fit`.
    """
    folder = RunFolder(path)
    folder.require_readable()
    with on_device(device), numerics():
        if draws is None and _finished(folder):
            return load(path)
        with locked(folder.path):
            problem = folder.read("problem")
            chains = folder.read("checkpoint") if folder.has("checkpoint") else None
            hosts.agree("how far the run has come", np.asarray(chains.iteration if chains else -1))
            if draws is not None:
                problem = _extended(problem, chains, draws, folder)
            announce(progress, f"resuming on the {device_name()}")
            with _resumable(folder):
                if chains is None:
                    return _complete(problem, problem.prepare(), folder, progress)
                plan = _read_plan(problem, folder)
                return _finish(_sample(problem, plan, chains, folder, progress), folder)


def _finished(folder: RunFolder) -> bool:
    """While a run is being extended, it still has its shorter result."""
    if not folder.has("result") or not folder.has("checkpoint"):
        return folder.has("result")
    return folder.read("result").coefficients.shape[1] >= (
        folder.read("problem").options.draws or 0
    )


def _extended(problem: Problem, chains: Chains | None, draws: int, folder: RunFolder) -> Problem:
    problem = dataclasses.replace(problem, options=problem.options.replace(draws=draws))
    _require_room(problem)
    if folder.has("result"):
        if chains is None:
            raise RunError(
                f"{folder.path} holds no chains to go on with: it was not fitted by MCMC, or was "
                f"saved without them. Fit it again with draws."
            )
        if draws < (kept := folder.read("result").coefficients.shape[1]):
            raise InputError(f"Each chain has {kept:,} draws already; draws is the new total.")
    folder.write("problem", problem)
    return problem


def load(path: str | Path, *, device: str | None = None) -> Fit:
    """Open a finished run, to predict on the `device`: "auto", "cpu" or "gpu"."""
    folder = RunFolder(path)
    folder.require_readable()
    if not folder.has("result"):
        raise RunError(f"The run in {path} is not finished. Go on with: bigspatial resume {path}")
    with on_device(device), numerics():
        problem = folder.read("problem")
        return _finish(Fit(problem, _read_plan(problem, folder), folder.read("result")), None)


def _read_plan(problem: Problem, folder: RunFolder) -> Plan:
    return Plan.restored(problem.plan_sites(), folder.read("plan"))


def _complete(problem: Problem, plan: Plan, folder: RunFolder | None, show: bool) -> Fit:
    # The samplers' libraries are slow to import, and prediction has no use for them.
    from bigspatial_jax.fitting import sampling

    plan, begun = sampling.begin(problem, plan, show)
    if folder:
        folder.write("plan", plan.stored())
    if isinstance(begun, Chains):
        return _finish(_sample(problem, plan, begun, folder, show), folder)
    return _finish(Fit(problem, plan, _checked(problem, plan, begun)), folder)


def _sample(
    problem: Problem, plan: Plan, chains: Chains, folder: RunFolder | None, show: bool
) -> Fit:
    from bigspatial_jax.fitting import sampling

    def save(latest: Chains) -> None:
        nonlocal chains
        chains = latest
        if folder:
            folder.write("checkpoint", chains)

    save(chains)
    model = problem.model(precision.for_sampling(problem, plan))
    result = sampling.by_chains(problem, model, chains, save, show)
    return Fit(problem, plan, _checked(problem, plan, result), chains)


def _checked(problem: Problem, plan: Plan, result: Result) -> Result:
    result = precision.checked(problem, plan, result)
    return dataclasses.replace(
        result,
        diagnostics=result.diagnostics | {"device": device_name()},
        doubts=residuals.doubts(Predictor(problem, plan, result)),
    )


def _finish(fitted: Fit, folder: RunFolder | None) -> Fit:
    if folder:
        fitted.write_result(folder)
    if len(fitted.plan.coords) > _MANY_SITES:
        memory.release_memory()
    fitted.warn()
    return fitted
