"""Every choice that defines a fit, checked once."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from bigspatial_jax import choices
from bigspatial_jax.approximation import methods
from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.bessel import MAX_SMOOTHNESS
from bigspatial_jax.errors import InputError, require_count
from bigspatial_jax.evaluation.diagnostics import LEAST_DRAWS
from bigspatial_jax.models.priors import parse_prior
from bigspatial_jax.models.varying import TYPICAL_SPREAD
from bigspatial_jax.workflow.combinations import require_offered

_DEFAULT_KNOTS, _DYNAMIC_KNOTS = 256, 64
_DEFAULT_CAP = 48
_BLOCKS = ("block_size", "neighbors")
VARYING_ONLY = ("vary_with", "basis", "basis_width")
SPECTRAL_ONLY = ("basis_kind", "extra_dimensions", "n_frequencies")
RANDOM_TREE_ONLY = ("tree_prior", "max_depth", "split_on", "min_sites", "min_knots")
TREED_ONLY = ("tree", "fixed_tree", "leaves", *RANDOM_TREE_ONLY)
BY_REGION = ("variance", "range", "nugget")
_HIGHEST_DEGREE = 40
UNUSED_BY_APPROX = {
    "exact": ("knots", "knot_design", "knots_file", "max_knots", "taper", *_BLOCKS),
    "pp": ("taper", *_BLOCKS),
    "mpp": ("taper", *_BLOCKS),
    "taper": _BLOCKS,
}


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

    def __check_init__(self) -> None:
        for name, offered in choices.CHOICES.items():
            if getattr(self, name) not in (*offered, self.__dataclass_fields__[name].default):
                raise InputError(
                    f"{name} must be one of {', '.join(offered)}; got {getattr(self, name)!r}."
                )
        least = {
            "block_size": 1,
            "neighbors": 0,
            "chains": 1,
            "draws": LEAST_DRAWS,
            "seed": 0,
            "max_knots": 1,
            "harmonics": 0,
            "max_depth": 0,
            "min_sites": 1,
            "min_knots": 0,
            "extra_dimensions": 1,
            "n_frequencies": 1,
        }
        for name, bound in least.items():
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), bound)
        if self.seed >= 2**63:
            raise InputError(f"seed must be below 2**63, not {self.seed}.")
        for name in ("basis_width", "taper"):
            length = getattr(self, name)
            if length is not None and not (
                isinstance(length, numbers.Real)
                and length is not True
                and 0 < float(length) < np.inf
            ):
                raise InputError(f"{name} must be a positive length, not {length!r}.")
        if self.basis is not None and np.ndim(self.basis) == 0:
            require_count("basis", self.basis, 0 if self.basis_width is None else 1)
        if self.knots is not None and np.ndim(self.knots) == 0 and not self.random_knots:
            require_count("knots", self.knots, 1 if self.approx in ("pp", "mpp") else 0)
        self._check_columns()
        require_offered(self)
        self._check_combinations()
        self._check_knots()
        self._check_random_knots()
        self._check_variation()
        self._check_tree()
        self._check_expansion()
        self._check_precision()

    def _check_columns(self) -> None:
        if self.lonlat and len(self.coords) != 2:
            raise InputError("With lonlat, coords must name two columns: longitude, then latitude.")
        if self.harmonics and not self.lonlat:
            raise InputError("harmonics are functions on the sphere, so they need lonlat.")
        if (self.harmonics or 0) > _HIGHEST_DEGREE:
            raise InputError(f"harmonics is a degree, of at most {_HIGHEST_DEGREE}.")
        if len(self.responses) == 1:
            raise InputError(f"response {self.response!r} has a comma, but names one column.")
        if self.time in self.coords:
            raise InputError(f"{self.time!r} is the time, so leave it out of coords.")
        if not 1 <= len(self.coords) <= 3:
            raise InputError(f"coords must name one to three columns, not {len(self.coords)}.")
        for what, names in (
            ("coords", self.coords),
            ("covariates", self.covariates),
            ("vary_with", self.vary_with),
            ("varying_coefficients", self.varying_coefficients),
            ("other columns", [name for name in (self.time, self.trials, self.exposure) if name]),
            ("response", self.responses),
        ):
            for name in {self.response, *self.responses} & {*names} if what != "response" else ():
                raise InputError(f"The response {name!r} cannot also be among the {what}.")
            for name in names:
                if names.count(name) > 1:
                    raise InputError(f"{name!r} is listed twice in {what}.")

    def _check_combinations(self) -> None:
        for name in self.fix.keys() & self.priors.keys():
            raise InputError(f"{name} is both fixed and given a prior.")
        for name in UNUSED_BY_APPROX.get(self.approx, ()):
            if getattr(self, name) is not None:
                other = "taper" if name == "taper" else "fsa"
                raise InputError(
                    f"approx {self.approx} has no {name}; use approx {other} to set it."
                )
        if self.approx == "taper" and self.taper is None:
            raise InputError("approx taper needs the taper's length; set taper.")
        if self.taper is not None and (
            self.approx == "fsa" or (self.block_size, self.neighbors) != (None, None)
        ):
            raise InputError(
                "The residual is either tapered or blocked; leave out taper or blocks."
            )
        if self.covariance is None:
            if "smoothness" in self.fix and isinstance(self.smoothness, numbers.Real):
                raise InputError("smoothness is set twice, by its own option and by fix.")
            if "smoothness" in self.priors and isinstance(self.smoothness, numbers.Real):
                raise InputError("smoothness has a prior, so it cannot also be set to a number.")
        elif not isinstance(self.covariance, AbstractCovariance):
            raise InputError("covariance must be an instance of a subclass of AbstractCovariance.")
        elif self.isotropic or self.smoothness is not None:
            raise InputError(
                "isotropic and smoothness describe the built-in model, not your covariance."
            )

    def _check_knots(self) -> None:
        if self.knots_file is not None and self.knots is not None:
            raise InputError("Give knots or knots_file, not both.")
        if self.knot_design is not None:
            if self.knots_file is not None or np.ndim(self.knots):
                raise InputError("knot_design places a number of knots; your own need no design.")
            if not self.knot_count(1):
                raise InputError("knot_design needs a number of knots.")

    def _check_random_knots(self) -> None:
        if not self.random_knots:
            if self.max_knots is not None or "n_knots" in self.fix | self.priors:
                raise InputError("max_knots and n_knots are for random knots; set knots to random.")
        elif self.method != "mcmc":
            raise InputError(
                f"Random knots need method mcmc; {self.method} needs a number of knots."
            )
        elif self.knot_design is not None:
            raise InputError("Random knots place themselves; leave out knot_design.")

    def _check_variation(self) -> None:
        if self.model == "varying":
            if self.covariance is not None:
                raise InputError("Give model varying or your own covariance, not both.")
            if self.regions is not None:
                raise InputError("Model varying has no regions; name that column in vary_with.")
            for name in set(self.vary) - set(TYPICAL_SPREAD):
                raise InputError(f"{name!r} cannot vary; these can: {', '.join(TYPICAL_SPREAD)}.")
            return
        for name in ("vary_with",) if self.model == "spectral" else VARYING_ONLY:
            if getattr(self, name) is not None and np.size(getattr(self, name)):
                also = "" if name == "vary_with" else " or spectral"
                raise InputError(f"{name} is for model varying{also}.")
        if self.model == "treed":
            return
        if self.regions is not None and self.covariance is not None:
            raise InputError("regions describes the built-in model, not your covariance.")
        if self.vary and self.regions is None:
            raise InputError(
                "vary says what differs over space, so it needs regions or model varying."
            )
        for name in set(self.vary) - {"variance", "range"}:
            raise InputError(f"Only variance and range can vary between regions, not {name!r}.")

    def _given(self, names: Sequence[str]) -> list[str]:
        def is_set(value: Any) -> bool:
            return bool(value) if isinstance(value, bool | tuple) else value is not None

        return [name for name in names if is_set(getattr(self, name))]

    def _check_tree(self) -> None:
        if self.model != "treed":
            for name in self._given(TREED_ONLY) + ["sampler gibbs"] * (self.sampler == "gibbs"):
                raise InputError(f"{name} is for model treed.")
            return
        for name in self._given(("covariance", "regions")):
            raise InputError(f"Give model treed or {name}, not both.")
        for name in set(self.vary) - set(BY_REGION):
            raise InputError(f"Only {', '.join(BY_REGION)} can vary between leaves, not {name!r}.")
        if self.random_knots:
            raise InputError("Model treed needs fixed knots; set knots to a number.")
        if "n_regions" in self.fix | self.priors:
            raise InputError("To set n_regions, use tree_prior, or give a tree and fixed_tree.")
        if self.fixed_tree:
            if self.tree is None:
                raise InputError("fixed_tree needs a tree, such as 'y=100' or 'lat/20'.")
            for name in self._given(RANDOM_TREE_ONLY):
                raise InputError(f"{name} is for a random tree; leave out it or fixed_tree.")
        elif self.method != "mcmc" or self.sampler not in ("auto", "gibbs"):
            raise InputError(
                "A random tree needs method mcmc and sampler gibbs. For the others, give a tree "
                "and fixed_tree."
            )

    def _check_expansion(self) -> None:
        collapsed = self.sampler == "collapsed"
        if self.model != "spectral":
            for name in self._given(SPECTRAL_ONLY) + ["sampler collapsed"] * collapsed:
                raise InputError(f"{name} is for model spectral.")
            return
        for name in self._given(("covariance", "regions")):
            raise InputError(f"Give model spectral or {name}, not both.")
        if np.ndim(self.basis) == 0 and self.basis == 0:
            raise InputError("With no basis there is no extra dimension; use model stationary.")
        if not collapsed:
            if self.n_frequencies is not None:
                raise InputError("n_frequencies is for sampler collapsed; the others use no waves.")
            return
        unused = self._given(("noise_sd", *UNUSED_BY_APPROX["exact"]))
        unused += [name for name in ("fix", "priors") if getattr(self, name)]
        unused += [f"method {self.method}"] * (self.method != "mcmc")
        unused += [f"approx {self.approx}"] * (self.approx != "auto")
        for name in unused + ["estimated smoothness"] * (self.smoothness == "estimate"):
            raise InputError(f"The collapsed sampler is as published, and takes no {name}.")

    def _check_precision(self) -> None:
        without = {
            "method map": self.method == "map",
            "model treed": self.model == "treed",
            "counts": self.family != "gaussian",
            "the dynamic model": self.dynamic,
            "a taper": self.taper is not None,
            "the collapsed sampler": self.sampler == "collapsed",
        }
        for name, given in without.items():
            if given and self.precision == "float32":
                raise InputError(f"precision float32 is not offered with {name}; leave it out.")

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
        if self.sampler == "collapsed":
            # It factorises nothing, so it gets the plan that costs nothing to lay out.
            return methods.FSA(0, 1, 0)
        if self.taper is not None:
            return methods.Tapered(knots, self.taper)
        if self.approx in ("pp", "mpp") or self.dynamic:
            return methods.PredictiveProcess(knots, modified=self.approx != "pp")
        latent = self.family != "gaussian"
        kind = self.random_tree, (self.matern_smoothness() or np.inf) > 1
        if self.approx == "auto" and not len(knots) and block_size is None and neighbors is None:
            return methods.automatic_latent(n) if latent else methods.automatic(n, *kind)
        default = methods.LATENT_FSA if latent else methods.default_fsa(n, *kind)
        if neighbors is None:
            neighbors = (
                default.neighbors if block_size is None else min(64, max(24, 2 * block_size))
            )
        if block_size is None:
            block_size = min(default.block_size, max(1, neighbors // 2)) if neighbors else 128
        return methods.FSA(knots, block_size, neighbors)
