"""Every choice that defines a fit, checked once."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from bigspatial_jax.approximation import methods
from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.bessel import MAX_SMOOTHNESS
from bigspatial_jax.errors import InputError
from bigspatial_jax.models.priors import parse_prior
from bigspatial_jax.workflow.option_checks import check_options

_DEFAULT_KNOTS, _DYNAMIC_KNOTS = 256, 64
_DEFAULT_CAP = 48


def _names(value: str | Sequence[str] | None) -> tuple[str, ...]:
    if isinstance(value, str):
        return tuple(name.strip() for name in value.split(",") if name.strip())
    return () if value is None else tuple(map(str, value))


def _smoothness(value: Any) -> float | str | None:
    if value is None or value == "estimate":
        return value
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not 0 < number <= MAX_SMOOTHNESS:
        raise InputError(
            f"smoothness must be 'estimate' or a number above 0 and at most {MAX_SMOOTHNESS:g}, "
            f"not {value!r}."
        )
    return number


def _places(value: Any) -> Any:
    """A count or a word as it is, and a list of places as an array."""
    try:
        return value if np.ndim(value) == 0 else np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"Places must be an array of numbers (m, d), not {value!r}.") from None


def _mapping(value: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(value, Mapping | None):
        raise InputError(f"fix and priors map a parameter's name to its setting; got {value!r}.")
    return dict(value or {})


def _priors(value: Mapping[str, Any] | None) -> dict[str, Any]:
    return {
        name: parse_prior(name, prior) if isinstance(prior, str) else prior
        for name, prior in _mapping(value).items()
    }


def _file(value: Any) -> str | None:
    return None if value is None else str(value)


class Options(eqx.Module):
    """The keywords of `fit`; docs/reference.md describes each. None means "choose for me"."""

    coords: tuple[str, ...] = eqx.field(converter=_names)
    response: str = eqx.field(converter=str)
    covariates: tuple[str, ...] = eqx.field(converter=_names, default=())
    lonlat: bool = False
    noise_sd: str | None = None

    model: str = "stationary"
    family: str = "gaussian"
    isotropic: bool = False
    smoothness: float | str | None = eqx.field(converter=_smoothness, default=None)
    regions: str | None = None
    vary: tuple[str, ...] = eqx.field(converter=_names, default=())
    covariance: AbstractCovariance | None = None
    priors: dict[str, Any] = eqx.field(converter=_priors, default_factory=dict)
    fix: dict[str, Any] = eqx.field(converter=_mapping, default_factory=dict)

    approx: str = "auto"
    knots: Any = eqx.field(converter=_places, default=None)
    knot_design: str | None = None
    knots_file: str | None = eqx.field(converter=_file, default=None)
    block_size: int | None = None
    neighbors: int | None = None

    method: str = "mcmc"
    sampler: str = "auto"
    chains: int = 4
    draws: int | None = None
    seed: int = 0

    vary_with: tuple[str, ...] = eqx.field(converter=_names, default=())
    basis: Any = eqx.field(converter=_places, default=None)
    basis_width: float | None = None
    max_knots: int | None = None
    taper: float | None = None

    harmonics: int | None = None
    tree: Any = None
    fixed_tree: bool = False
    leaves: str | None = None
    tree_prior: Any = None
    max_depth: int | None = None
    split_on: tuple[str, ...] = eqx.field(converter=_names, default=())
    min_sites: int | None = None
    min_knots: int | None = None

    basis_kind: str | None = None
    extra_dimensions: int | None = None
    n_frequencies: int | None = None

    link: str | None = None
    trials: str | None = None
    exposure: str | None = None
    # Not a keyword: `response` sets it, when that names several columns.
    responses: tuple[str, ...] = eqx.field(converter=_names, default=())
    noise: str | None = None
    varying_coefficients: tuple[str, ...] = eqx.field(converter=_names, default=())
    time: str | None = None
    time_model: str | None = None

    precision: str = "float64"
    transform: str | None = None
    crs: str | None = eqx.field(converter=_file, default=None)

    def __check_init__(self) -> None:
        check_options(self)

    @property
    def response_names(self) -> tuple[str, ...]:
        """One or several."""
        return self.responses or (self.response,)

    @property
    def counts(self) -> bool:
        return self.family != "gaussian"

    @property
    def collapsed(self) -> bool:
        return self.sampler == "collapsed"

    @property
    def dynamic(self) -> bool:
        return self.time_model == "dynamic"

    @property
    def random_tree(self) -> bool:
        return self.model == "treed" and not self.fixed_tree

    @property
    def random_knots(self) -> bool:
        return isinstance(self.knots, str) and self.knots == "random"

    @property
    def near_parent(self) -> bool:
        """Whether the approximation keeps about as much information as the exact process."""
        tiny_blocks = self.neighbors == 0 and (self.block_size or np.inf) < 10
        return not (tiny_blocks or self.approx in ("pp", "mpp") or self.taper is not None)

    def knot_count(self, n: int) -> int:
        """How many knots to place among n sites, or the cap on random ones; not the user's own."""
        if self.random_knots:
            return self.max_knots or _DEFAULT_CAP
        if self.knots is not None:
            return self.knots
        if self.dynamic:
            return min(n, _DYNAMIC_KNOTS)
        return min(n, _DEFAULT_KNOTS) if self.approx in ("pp", "mpp") else 0

    def matern_smoothness(self) -> float | None:
        """The built-in model's smoothness; None if it is to be estimated."""
        value = _smoothness(self.fix.get("smoothness", self.smoothness))
        if isinstance(value, str) or "smoothness" in self.priors:
            return None
        return value or (None if "smoothness" in self.vary else 0.5)

    def approximation(self, n: int, knots: np.ndarray) -> methods.Approximation:
        """The approximation for n distinct sites, with `knots` in the covariance's coordinates."""
        block_size, neighbors = self.block_size, self.neighbors
        if self.approx == "exact":
            return methods.Exact()
        if self.collapsed:
            # It factorises nothing, so it gets the plan that costs nothing to lay out.
            return methods.FSA(0, 1, 0)
        if self.taper is not None:
            return methods.Tapered(knots, self.taper)
        if self.approx in ("pp", "mpp") or self.dynamic:
            return methods.PredictiveProcess(knots, modified=self.approx != "pp")
        kind = self.random_tree, (self.matern_smoothness() or np.inf) > 1
        if self.approx == "auto" and not len(knots) and block_size is None and neighbors is None:
            return methods.automatic_latent(n) if self.counts else methods.automatic(n, *kind)
        default = methods.LATENT_FSA if self.counts else methods.default_fsa(n, *kind)
        if neighbors is None:
            neighbors = (
                default.neighbors if block_size is None else min(64, max(24, 2 * block_size))
            )
        if block_size is None:
            block_size = min(default.block_size, max(1, neighbors // 2)) if neighbors else 128
        return methods.FSA(knots, block_size, neighbors)
