"""The typed config groups that describe a model, shared by `fit --config` and the experiments."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from hydra.initialize import get_gh_backup, restore_gh_from_backup
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bigspatial_jax.errors import InputError
from bigspatial_jax.workflow.option_checks import (
    RANDOM_TREE_ONLY,
    SPECTRAL_ONLY,
    TREED_ONLY,
    UNUSED_BY_APPROX,
    VARYING_ONLY,
)

CONFIG_MODULE = "bigspatial_jax.configs"


# Every key is the keyword of `fit` of the same name, and null leaves it at its default.
@dataclass
class CovarianceGroup:
    model: str | None = None
    isotropic: bool | None = None
    smoothness: str | None = None
    regions: str | None = None
    vary: list[str] | None = None
    vary_with: list[str] | None = None
    # A count, or a list of centres.
    basis: Any = None
    basis_width: float | None = None
    basis_kind: str | None = None
    extra_dimensions: int | None = None
    harmonics: int | None = None
    # Text, or a nested list.
    tree: Any = None
    fixed_tree: bool | None = None
    leaves: str | None = None
    # "flat", or the two numbers.
    tree_prior: Any = None
    max_depth: int | None = None
    split_on: list[str] | None = None
    min_sites: int | None = None
    min_knots: int | None = None
    varying_coefficients: list[str] | None = None
    time_model: str | None = None
    noise: str | None = None
    transform: str | None = None
    priors: dict[str, str] = field(default_factory=dict)
    fix: dict[str, Any] = field(default_factory=dict)


@dataclass
class ApproximationGroup:
    approx: str | None = None
    # A count, "random", or a list of places.
    knots: Any = None
    max_knots: int | None = None
    knot_design: str | None = None
    knots_file: str | None = None
    block_size: int | None = None
    neighbors: int | None = None
    taper: float | None = None


@dataclass
class SamplerGroup:
    method: str | None = None
    sampler: str | None = None
    chains: int | None = None
    draws: int | None = None
    n_frequencies: int | None = None
    precision: str | None = None


@dataclass
class ModelConfig:
    covariance: CovarianceGroup = field(default_factory=CovarianceGroup)
    approximation: ApproximationGroup = field(default_factory=ApproximationGroup)
    sampler: SamplerGroup = field(default_factory=SamplerGroup)
    seed: int = 0


def fit_options(config: ModelConfig) -> dict[str, Any]:
    """The keywords of `fit` that the groups set.

    Merging configs can add a key but not remove one, so the more particular of two rivals wins:
    a fixed value over a prior, a knots file over a count, `approx` over sizes that it lacks, and
    `isotropic` over the priors of an anisotropy.
    """
    merged = vars(config.covariance) | vars(config.approximation) | vars(config.sampler)
    options = {key: value for key, value in merged.items() if value is not None}
    particular: dict[str, Any] = {
        key: options[key] for key in ("fix", "approx", "knots_file", "isotropic") if key in options
    }
    return {"seed": config.seed} | overlay(options, particular)


def overlay(base: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    """Keywords of `fit` over others, without those of `base` that they supersede."""
    own = {kind: top.get(kind) or {} for kind in ("fix", "priors")}
    named = {*own["fix"], *own["priors"], *(top.keys() & {"smoothness"})}
    superseded = {*UNUSED_BY_APPROX.get(top.get("approx", "auto"), ()), *(named & {"smoothness"})}
    if top.get("isotropic"):
        named |= {"range_1", "range_2", "angle", "anisotropy"}
    if "knots" in top:
        superseded.add("knots_file")
    if "knots_file" in top or np.ndim(top.get("knots", 0)):
        superseded |= {"knots", "knot_design"}
    given = {key for key, value in top.items() if value is not None}
    if isinstance(top.get("knots"), str):
        superseded.add("knot_design")
    elif given & {"knots", "knots_file"} or top.get("approx") == "exact":
        superseded.add("max_knots")
        named.add("n_knots")
    if "taper" in given:
        superseded |= {"approx", *UNUSED_BY_APPROX["taper"]}
    elif top.get("approx") == "fsa" or given & set(UNUSED_BY_APPROX["taper"]):
        superseded |= {"taper", *["approx"] * (base.get("approx") == "taper")}
    if "model" in given and base.get("model", "stationary") not in ("stationary", top["model"]):
        superseded |= {"vary", *VARYING_ONLY, *TREED_ONLY, *SPECTRAL_ONLY}
    if top.get("fixed_tree"):
        superseded |= {*RANDOM_TREE_ONLY}
    if "covariance" in top:
        superseded |= {"model", "isotropic", "smoothness", "regions", "vary"}
        superseded |= {*VARYING_ONLY, *TREED_ONLY, *SPECTRAL_ONLY}
    kept = {key: value for key, value in base.items() if key not in superseded}
    return (
        kept
        | top
        | {
            kind: {name: value for name, value in base[kind].items() if name not in named}
            | own[kind]
            for kind in own
        }
    )


def typed(schema: type, *layers: Any) -> Any:
    """Merge configs into an instance of a dataclass; a key that it lacks is an error."""
    try:
        return OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(schema), *layers))
    except OmegaConfBaseException as error:
        raise config_error(error) from None


def config_error(error: BaseException) -> InputError:
    """Hydra's or OmegaConf's complaint, without its internals."""
    cause = error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else error
    message = " ".join(
        str(cause).partition("\n    full_key")[0].partition("Config search path")[0].split()
    )
    key, owner = getattr(cause, "full_key", None), getattr(cause, "object_type", None)
    if isinstance(cause, KeyError | AttributeError) and dataclasses.is_dataclass(owner):
        message = (
            f"there is no such key. Here the keys are {', '.join(owner.__dataclass_fields__)}."
        )
    return InputError(f"Bad config{f' at {key}' if key else ''}: {message}")


def composed(name: str, overrides: list[str]) -> DictConfig:
    """Compose a config against the shipped groups, even from inside another Hydra program."""
    outer = get_gh_backup()
    GlobalHydra.instance().clear()
    try:
        with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
            return compose(name, overrides)
    except (HydraException, OmegaConfBaseException) as error:
        raise config_error(error) from None
    finally:
        restore_gh_from_backup(outer)


def read_config(path: str | Path) -> dict[str, Any]:
    """The keywords of `fit` in a YAML file. Its `defaults` list may name the shipped groups."""
    try:
        content = OmegaConf.load(path)
    except (OSError, UnicodeDecodeError, yaml.YAMLError) as error:
        raise InputError(f"Cannot read the config {path}: {' '.join(str(error).split())}") from None
    if not isinstance(content, DictConfig):
        raise InputError(f"The config {path} must map group names to their settings.")
    for group in ("covariance", "approximation", "sampler"):
        if isinstance(name := content.get(group), str):
            raise InputError(f"To start from a shipped file, write 'defaults: [{group}: {name}]'.")
    if OmegaConf.is_list(defaults := content.get("defaults")) and "_self_" not in defaults:
        defaults.append("_self_")
    ConfigStore.instance().store("user_model", content)
    config = typed(ModelConfig, composed("user_model", []))
    if config.approximation.knots_file is not None:
        config.approximation.knots_file = str(Path(path).parent / config.approximation.knots_file)
    return fit_options(config)
