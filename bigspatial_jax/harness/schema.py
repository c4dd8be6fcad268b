"""The typed config of `bigspatial run`."""

from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.options.config import ModelConfig

PROFILES = ("quick", "standard", "paper")


@dataclass
class DataGroup:
    """A simulation (`source`), a public `dataset` or a `file`, and the roles of its columns."""

    source: str | None = None
    dataset: str | None = None
    file: str | None = None
    coords: list[str] = field(default_factory=lambda: ["x", "y"])
    response: str = "z"
    covariates: list[str] = field(default_factory=list)
    lonlat: bool = False
    noise_sd: str | None = None
    # A column of "train" and "test". Without one, `held_out` random rows, or a tenth, are the test.
    split: str | None = None
    # On a whole grid: the coordinates along which that split is mirrored.
    flip: list[str] | None = None
    # Training and test rows: how many to simulate, or at most how many to take at random.
    sites: int | None = None
    held_out: int | None = None
    # Or the test rows are those in a box: the least and the greatest value of each coordinate.
    held_out_box: list[float] | None = None


@dataclass
class ExperimentGroup:
    name: str = MISSING
    # Each column of the table: its changes to the groups data, covariance, approximation, sampler.
    columns: dict[str, Any] = field(default_factory=dict)
    # A list of the columns to compute; null is all. Typed as a list, it could not be interpolated.
    run: Any = None


@dataclass
class RunConfig(ModelConfig):
    data: DataGroup = field(default_factory=DataGroup)
    experiment: ExperimentGroup = field(default_factory=ExperimentGroup)
    profile: str = "quick"
    replicates: int = 1
    workers: int | None = None
    out: str = "runs"


def require_profile(profile: str) -> None:
    """Refuse an unknown profile."""
    if profile not in PROFILES:
        raise InputError(f"profile must be one of {', '.join(PROFILES)}; got {profile!r}.")


def _by_profile(*values: Any, _root_: Any) -> Any:
    require_profile(_root_.profile)
    return dict(zip(PROFILES, values, strict=True))[_root_.profile]


def register() -> None:
    """Tell Hydra of the schema, and of `${by_profile:QUICK,STANDARD,PAPER}`."""
    ConfigStore.instance().store("schema", RunConfig)
    OmegaConf.register_new_resolver("by_profile", _by_profile, replace=True)
