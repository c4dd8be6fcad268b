"""The typed config groups that describe a model, shared by `fit --config` and the experiments."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_origin

import yaml
from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from hydra.initialize import get_gh_backup, restore_gh_from_backup
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.options.declared import PARTS, config_keys

CONFIG_MODULE = "bigspatial_jax.configs"


def _group(name: str) -> Any:
    """Every key is the keyword of `fit` of the same name, and null leaves it at its default."""
    keys: Any = [
        (key, kind, field(default_factory=dict) if get_origin(kind) is dict else None)
        for key, kind in config_keys(name).items()
    ]
    group = dataclasses.make_dataclass(f"{name.title()}Group", keys)
    group.__module__ = __name__
    return group


CovarianceGroup: Any = _group("covariance")
ApproximationGroup: Any = _group("approximation")
SamplerGroup: Any = _group("sampler")


@dataclass
class ModelConfig:
    covariance: CovarianceGroup = field(default_factory=CovarianceGroup)
    approximation: ApproximationGroup = field(default_factory=ApproximationGroup)
    sampler: SamplerGroup = field(default_factory=SamplerGroup)
    seed: int = 0
    device: str = "auto"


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
    gone = {name for part in PARTS for name in part.superseded(base, top)}
    merged = {key: value for key, value in base.items() if key not in gone} | top
    for kind in ("fix", "priors"):
        kept = {name: value for name, value in base[kind].items() if f"priors.{name}" not in gone}
        merged[kind] = kept | (top.get(kind) or {})
    return merged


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
    if "hydra" in content.keys():  # noqa: SIM118, since a DictConfig hides a missing value
        raise InputError(
            f"The config {path} may not set hydra: its searchpath would import modules."
        )
    for group in ("covariance", "approximation", "sampler"):
        if isinstance(name := content.get(group), str):
            raise InputError(f"To start from a shipped file, write 'defaults: [{group}: {name}]'.")
    if OmegaConf.is_list(defaults := content.get("defaults")) and "_self_" not in defaults:
        defaults.append("_self_")
    ConfigStore.instance().store("user_model", content)
    config = typed(ModelConfig, composed("user_model", []))
    if config.approximation.knots_file is not None:
        config.approximation.knots_file = str(Path(path).parent / config.approximation.knots_file)
    return fit_options(config) | ({} if config.device == "auto" else {"device": config.device})
