"""Module paths of earlier releases, which still import and find each name in its new home."""

import re
import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]
# Old modules, and those among which their names now lie. A star is the old file's own name.
_TABLE = """
approximation.terms > approximation.partial
choices > options.declared cli.parser
covariance.tree > models.treed.*
evaluation.counts > families.predictive
evaluation.diagnostics > inference.diagnostics inference.options
evaluation.fit_plots > plots.fits
evaluation.page > plots.*
evaluation.partition_plots > models.treed.figure
evaluation.plots > plots.maps
evaluation.scores > prediction.*
evaluation.thinning > inference.*
evaluation.variogram > data.*
evaluation.{mixture,rescaled} > families.*
inference.partition_kernel > models.treed.moves.metropolis
inference.random_trees > models.treed.sampler
inference.guide > models.treed.*
inference.{region_moves,tree_moves} > models.treed.moves.*
io.geo > io.grids.reading io.vectors
models.collapsed > models.spectral.*
models.distribution > api.*
models.dynamic > models.temporal.*
models.families > families.base families.binomial families.poisson
models.knots > posterior.knot_prior
models.local > posterior.*
models.observations > data.*
models.prediction > posterior.predictive
models.priors > posterior.priors data.observations options.covariance
models.site_scores > models.treed.*
models.spacetime > models.temporal.model
models.{custom,regional,stationary,varying} > models.*.model
models.stretch > models.stationary.*
models.tree_prior > models.treed.prior
models.treed_target > models.treed.target
models.{coregional,spectral,treed} > models.*.covariance
models.{covariance_model,draws,gaussian,latent,parameters,prior_draws,repeats,trend} > posterior.*
models.{information,shrinkage} > fitting.*
regressor > api.*
runtime > runtime.devices runtime.memory
workflow >
workflow.bases > models.bumps
workflow.clock > io.*
workflow.collapsed > models.spectral.scheme
workflow.combinations > options.retired
workflow.config > options.*
workflow.estimate > fitting.sampling
workflow.extensions > models.coregional.model models.temporal.model posterior.planning
workflow.fitted > api.fit
workflow.fitting > api.runs
workflow.knots > posterior.planning
workflow.latent > fitting.latent prediction.predictor posterior.latent
workflow.observed > data.reading families.gaussian
workflow.option_checks > options.retired options.assembly models.treed.options
workflow.options > options.assembly
workflow.partitions > models.treed.regions
workflow.progress > runtime.*
workflow.tree_chains > models.treed.scheme
workflow.treed > models.treed.model models.treed.covariance
workflow.trees > models.treed.notation
workflow.{spectral,varying} > models.*.model
workflow.{adequacy,evidence,reporting,validation} > evaluation.*
workflow.{aggregates,grids,maps,outputs,predictor} > prediction.*
workflow.checks > data.checks data.fills data.copies
workflow.design > data.*
workflow.{convergence,direct,mode,precision} > fitting.*
workflow.{demo,simulation} > cli.*
workflow.{problem,result,scheme} > posterior.*
{caching,hosts,linalg,memory,transforms} > runtime.*
{errors,extras} > base.*
"""
MOVES = {
    folder + file: homes.replace("*", file)
    for folder, files, homes in re.findall(r"^(\w+\.|)\{?([\w,]+)}? >(.*)", _TABLE, re.MULTILINE)
    for file in files.split(",")
}


def _homes(old: str) -> Iterator[ModuleType]:
    return (import_module(f"{_PACKAGE}.{each}") for each in MOVES[old].split())


class _Divided(ModuleType):
    """An old module that is now several, or a folder. It finds in those the names that it lacks."""

    def __getattr__(self, name: str) -> Any:
        old, inner = self.__name__.partition(".")[2], f"{self.__name__}.{name}"
        if name == "__all__":
            return [each for home in _homes(old) for each in vars(home) if not each.startswith("_")]
        if f"{old}.{name}" in MOVES:
            return import_module(inner)
        # A folder's own files must still be imported in the usual way.
        if not (
            name.startswith("__") or PathFinder.find_spec(inner, vars(self).get("__path__", []))
        ):
            for home in (each for each in _homes(old) if hasattr(each, name)):
                return getattr(home, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


class _Importer:
    """It serves the paths in the table. Where a folder has such a path now, that is loaded too."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != _PACKAGE or old not in MOVES:
            return None
        real = PathFinder.find_spec(name, path)
        if real is None or real.origin is None:
            return ModuleSpec(name, self, is_package=not MOVES[old])  # type: ignore[arg-type]
        real.loader.create_module = self.create_module  # type: ignore[union-attr, method-assign]
        return real

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Divided(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        # A file that moved whole is the very same module under both paths.
        if len(MOVES[old := module.__name__.partition(".")[2]].split()) == 1:
            sys.modules[module.__name__] = next(_homes(old))


def install(public: Callable[[str], Any]) -> Callable[[str], Any]:
    """Serve the old paths, and give the package's `__getattr__`: its `public` one, and those."""
    sys.meta_path.insert(0, _Importer())
    return lambda name: import_module(f"{_PACKAGE}.{name}") if name in MOVES else public(name)
