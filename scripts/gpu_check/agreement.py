"""The steps by which one case on a GPU is compared with the same case on the CPU."""

import dataclasses
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import bigspatial_jax as bsj
from bigspatial_jax.inference.target import evaluate_with_gradient
from bigspatial_jax.latent import newton
from bigspatial_jax.models.treed.guide import Partition
from bigspatial_jax.models.treed.scheme import tree_target
from bigspatial_jax.models.treed.target import TreedTarget
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.posterior import LatentModel, free_traces
from gpu_check import comparisons
from gpu_check.cases import CASES, Case, survey
from gpu_check.comparisons import Verdict, to_rounding
from gpu_check.sides import on_side

Steps = dict[str, Callable[[], Verdict]]

_NEW_SITES = 24
_MAPS = 400
_ROUNDING = 1e-6
# Newton's method stops within a hundredth of a posterior sd of the latent field's mode.
_LATENT_MODE = 1e-3
# In posterior sds. Laplace's log-determinant comes from random probes, in each side's own layout.
_PROBES_ERROR = 0.3
_NOT_OFFERED = {"status": "not offered"}


def _variances(model: LatentModel) -> jax.Array:
    """Fixed ones for the rows' predictors, since each side would estimate its own at random."""
    return jax.numpy.full(len(model.offset), 0.1, float)


@eqx.filter_jit
def _joint_gradient(model: LatentModel, position: np.ndarray, effects: Any) -> jax.Array:
    def log_density(position: jax.Array) -> jax.Array:
        prior = model.prior(position)
        latent = newton.whole(model, prior, effects)
        return prior.log_density + newton.height(model, prior, latent, _variances(model))

    return jax.grad(log_density)(position)


def _under_a_tree(fitted: bsj.Fit, model: Any, position: np.ndarray) -> tuple[float, np.ndarray]:
    """The trees' own likelihood at the best tree, and the derivatives that guide their moves."""
    target, best = tree_target(fitted.problem, model), fitted.typical_values()
    tree = Tree(*(best[f"tree_{name}"] for name in ("axis", "cut", "region")))
    partition = target.partition(tree, jax.device_put(position))
    trend = np.zeros(model.values.shape[1] - 1)

    def both(target: TreedTarget, partition: Partition, trend: Any) -> tuple[jax.Array, jax.Array]:
        value = target.log_likelihood(partition, target.blank(partition, trend))[0]
        return value, target.guide_terms(partition, trend)

    value, derivatives = eqx.filter_jit(both)(target, partition, trend)
    return float(value), np.asarray(derivatives)


def _density_and_gradient(fitted: bsj.Fit) -> tuple[float, np.ndarray]:
    """Near the start of a search. A latent field is at its mode, and for the gradient is held."""
    problem, rng = fitted.problem, np.random.default_rng(0)
    model, start = problem.model(fitted.plan), problem.space.unconstrain(problem.guesses()[0])
    position = np.asarray(start) + rng.normal(0, 0.2, len(start))
    if problem.options.random_tree:
        return _under_a_tree(fitted, model, position)
    if not isinstance(model, LatentModel):
        point, gradient = evaluate_with_gradient(model, position)
        return float(point.log_density), np.asarray(gradient)
    prior, zeros = eqx.filter_jit(LatentModel.prior)(model, position), model.no_effects()
    mode = newton.find_effects(model, prior, zeros, _variances(model))
    if mode is None:
        raise bsj.FitError("The latent field has no mode.")
    # Each side keeps the sites in its own order, so the held field is placed site by site.
    field = np.zeros(zeros[1].shape)
    field.flat[np.asarray(model.schedule.slot_of)] = rng.normal(0, 0.1, len(model.plan.coords))
    gradient = _joint_gradient(model, position, (zeros[0], field))
    return float(mode.top.height + mode.prior.log_density), np.asarray(gradient)


def _traces(fitted: bsj.Fit) -> comparisons.Traces:
    return free_traces(fitted.problem, fitted.result.values, fitted.result.coefficients)


@dataclasses.dataclass
class Comparison:
    """One case on the CPU and on another `side`. All but `fit` start from the CPU's run."""

    case: Case
    side: str
    train: pd.DataFrame
    folder: Path
    chains: int
    draws: int

    @property
    def _by_chains(self) -> bool:
        return "method" not in self.case.options

    def _fitted(self, side: str, seed: int) -> bsj.Fit:
        options: dict[str, Any] = {**self.case.options, "seed": seed, "progress": False}
        options |= {"chains": self.chains, "draws": self.draws} if self._by_chains else {}
        with on_side(side):
            return bsj.fit(self.train, "x,y", self.case.response, out=self.folder / side, **options)

    @cached_property
    def _on_cpu(self) -> bsj.Fit:
        return self._fitted("cpu", seed=0)

    def _on_both(self, function: Callable[[bsj.Fit], Any]) -> list[Any]:
        """`function` of the CPU's run, opened on each side in turn."""
        self._on_cpu  # noqa: B018
        found = []
        for side in ("cpu", self.side):
            with on_side(side):
                found.append(function(bsj.load(self.folder / "cpu")))
        return found

    @cached_property
    def _densities(self) -> list[tuple[float, np.ndarray]]:
        return self._on_both(_density_and_gradient)

    def log_density(self) -> Verdict:
        tolerance = _LATENT_MODE if self._on_cpu.problem.family else _ROUNDING
        return to_rounding((value for value, _ in self._densities), tolerance, scale=1.0)

    def gradient(self) -> Verdict:
        return to_rounding((gradient for _, gradient in self._densities), _ROUNDING)

    def fit(self) -> Verdict:
        fits = self._on_cpu, self._fitted(self.side, seed=int(self.case.has_posterior))
        cpu, other = map(_traces, fits)
        most = min(each.diagnostics.get("importance_ess", np.inf) for each in fits)
        probed = fits[0].problem.family is not None and not self._by_chains
        if self.case.has_posterior:
            verdict = comparisons.of_posteriors(cpu, other, most, _PROBES_ERROR * probed)
        else:
            verdict = comparisons.of_paths(cpu, other)
        names = [each.diagnostics.get("sampler", each.diagnostics["method"]) for each in fits]
        return verdict | {"sampler": " / ".join(dict.fromkeys(names))}

    def _resumed(self, side: str) -> bsj.Fit:
        with on_side(side):
            copy = shutil.copytree(self.folder / "cpu", self.folder / f"resumed-{side}")
            return bsj.resume(copy, draws=2 * self.draws, progress=False)

    def resume(self) -> Verdict:
        """The CPU's chains go on, on the other side: they keep their draws, and their posterior."""
        if not self._by_chains:
            return _NOT_OFFERED
        before, after = self._on_cpu, self._resumed(self.side)
        traces = _traces(after)
        if not self.case.has_posterior:
            return comparisons.of_paths(_traces(self._resumed("cpu")), traces)
        old, new = ({name: np.hsplit(each, 2)[k] for name, each in traces.items()} for k in (0, 1))
        lp = before.result.statistics["lp"], after.result.statistics["lp"][:, : self.draws]
        kept = to_rounding(lp, tolerance=0.0)
        return comparisons.of_posteriors(old, new) if not kept["difference"] else kept

    def prediction(self) -> Verdict:
        sites = survey(_NEW_SITES, seed=1)
        tables = self._on_both(lambda fitted: fitted.predict(sites, latent=True, parameter_draws=8))
        means, sds = ([t.filter(regex=f"(^|_){end}$") for t in tables] for end in ("mean", "sd"))
        both = (np.array([mean, sd]) for mean, sd in zip(means, sds, strict=True))
        return to_rounding(both, _ROUNDING, scale=sds[0].to_numpy())

    def joint_draws(self) -> Verdict:
        if not self.case.has_posterior:
            return _NOT_OFFERED
        sites, seeds = survey(_NEW_SITES, seed=1), iter(range(2))
        maps = self._on_both(
            lambda fitted: fitted.sample(sites, _MAPS, latent=True, seed=next(seeds))
        )
        return comparisons.of_maps(*maps)


def _simulations(side: str, small: bool) -> Steps:
    """A key gives the same field on any device."""
    sites = np.random.default_rng(0).random((500 if small else 20_000, 2))

    def spectral(covariance: bsj.AbstractCovariance) -> jax.Array:
        return bsj.simulate(jax.random.key(0), covariance, sites, 200, draws=20)

    def by_plan() -> jax.Array:
        process = bsj.GaussianProcess(bsj.FSA().prepare(sites), bsj.Matern(1.0, 0.1), 0.1)
        return process.sample(jax.random.key(0), (_MAPS,))[:, :_NEW_SITES]

    def on_both(function: Callable[[], jax.Array]) -> Iterator[np.ndarray]:
        for each in ("cpu", side):
            with on_side(each):
                found = np.asarray(function())
            yield found

    def waves() -> jax.Array:
        stretched = bsj.Anisotropic(bsj.Matern(1.0, 0.1, 1.5), np.array([2.0, 0.5]), 0.5)
        return spectral(bsj.Matern(1.0, 0.3, 0.8) + stretched)

    return {
        "spectral": lambda: to_rounding(on_both(waves), _ROUNDING),
        "under a plan": lambda: comparisons.of_maps(*on_both(by_plan)),
    }


SIMULATION = "simulation"
NAMES = (*list(CASES)[:1], SIMULATION, *list(CASES)[1:])
STEPS = ("log_density", "gradient", "prediction", "joint_draws", "fit", "resume")


@contextmanager
def steps(name: str, side: str, small: bool) -> Iterator[Steps]:
    """The steps of the case of that name. Any one may fail without stopping the others."""
    if name == SIMULATION:
        yield _simulations(side, small)
        return
    chains, draws = (2, 100) if small else (4, 200)
    with CASES[name].sized(small) as train, TemporaryDirectory() as folder:
        comparison = Comparison(CASES[name], side, train, Path(folder), chains, draws)
        yield {step: getattr(comparison, step) for step in STEPS}
