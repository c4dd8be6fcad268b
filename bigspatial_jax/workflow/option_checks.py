"""The rules that the options of a fit must keep."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bigspatial_jax import choices
from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.errors import InputError, require_count
from bigspatial_jax.evaluation.diagnostics import LEAST_DRAWS
from bigspatial_jax.models.varying import TYPICAL_SPREAD
from bigspatial_jax.workflow.combinations import require_offered

if TYPE_CHECKING:
    from bigspatial_jax.workflow.options import Options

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


def check_options(options: "Options") -> None:
    """Refuse what is invalid, or does not go together, whatever the data are."""
    for name, offered in choices.CHOICES.items():
        if getattr(options, name) not in (*offered, options.__dataclass_fields__[name].default):
            raise InputError(
                f"{name} must be one of {', '.join(offered)}; got {getattr(options, name)!r}."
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
        if getattr(options, name) is not None:
            require_count(name, getattr(options, name), bound)
    if options.seed >= 2**63:
        raise InputError(f"seed must be below 2**63, not {options.seed}.")
    for name in ("basis_width", "taper"):
        length = getattr(options, name)
        if length is not None and not (
            isinstance(length, numbers.Real) and length is not True and 0 < float(length) < np.inf
        ):
            raise InputError(f"{name} must be a positive length, not {length!r}.")
    if options.basis is not None and np.ndim(options.basis) == 0:
        require_count("basis", options.basis, 0 if options.basis_width is None else 1)
    if options.knots is not None and np.ndim(options.knots) == 0 and not options.random_knots:
        require_count("knots", options.knots, 1 if options.approx in ("pp", "mpp") else 0)
    _check_columns(options)
    require_offered(options)
    _check_combinations(options)
    _check_knots(options)
    _check_random_knots(options)
    _check_variation(options)
    _check_tree(options)
    _check_expansion(options)
    _check_precision(options)


def _check_columns(options: "Options") -> None:
    if options.lonlat and len(options.coords) != 2:
        raise InputError("With lonlat, coords must name two columns: longitude, then latitude.")
    if options.harmonics and not options.lonlat:
        raise InputError("harmonics are functions on the sphere, so they need lonlat.")
    if (options.harmonics or 0) > _HIGHEST_DEGREE:
        raise InputError(f"harmonics is a degree, of at most {_HIGHEST_DEGREE}.")
    if options.transform is not None and options.counts:
        raise InputError("Counts have their own link; leave out transform.")
    if options.transform is not None and options.noise_sd is not None:
        raise InputError(
            "Known errors are not carried through a transform. Transform both the response "
            "and noise_sd in the table, or leave out one option."
        )
    if len(options.responses) == 1:
        raise InputError(f"response {options.response!r} has a comma, but names one column.")
    if options.time in options.coords:
        raise InputError(f"{options.time!r} is the time, so leave it out of coords.")
    if not 1 <= len(options.coords) <= 3:
        raise InputError(f"coords must name one to three columns, not {len(options.coords)}.")
    for what, names in (
        ("coords", options.coords),
        ("covariates", options.covariates),
        ("vary_with", options.vary_with),
        ("varying_coefficients", options.varying_coefficients),
        (
            "other columns",
            [name for name in (options.time, options.trials, options.exposure) if name],
        ),
        ("response", options.responses),
    ):
        for name in {options.response, *options.responses} & {*names} if what != "response" else ():
            raise InputError(f"The response {name!r} cannot also be among the {what}.")
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"{name!r} is listed twice in {what}.")


def _check_combinations(options: "Options") -> None:
    for name in options.fix.keys() & options.priors.keys():
        raise InputError(f"{name} is both fixed and given a prior.")
    for name in UNUSED_BY_APPROX.get(options.approx, ()):
        if getattr(options, name) is not None:
            other = "taper" if name == "taper" else "fsa"
            raise InputError(
                f"approx {options.approx} has no {name}; use approx {other} to set it."
            )
    if options.approx == "taper" and options.taper is None:
        raise InputError("approx taper needs the taper's length; set taper.")
    if options.taper is not None and (
        options.approx == "fsa" or (options.block_size, options.neighbors) != (None, None)
    ):
        raise InputError("The residual is either tapered or blocked; leave out taper or blocks.")
    if options.covariance is None:
        if "smoothness" in options.fix and isinstance(options.smoothness, numbers.Real):
            raise InputError("smoothness is set twice, by its own option and by fix.")
        if "smoothness" in options.priors and isinstance(options.smoothness, numbers.Real):
            raise InputError("smoothness has a prior, so it cannot also be set to a number.")
    elif not isinstance(options.covariance, AbstractCovariance):
        raise InputError("covariance must be an instance of a subclass of AbstractCovariance.")
    elif options.isotropic or options.smoothness is not None:
        raise InputError(
            "isotropic and smoothness describe the built-in model, not your covariance."
        )


def _check_knots(options: "Options") -> None:
    if options.knots_file is not None and options.knots is not None:
        raise InputError("Give knots or knots_file, not both.")
    if options.knot_design is not None:
        if options.knots_file is not None or np.ndim(options.knots):
            raise InputError("knot_design places a number of knots; your own need no design.")
        if not options.knot_count(1):
            raise InputError("knot_design needs a number of knots.")


def _check_random_knots(options: "Options") -> None:
    if not options.random_knots:
        if options.max_knots is not None or "n_knots" in options.fix | options.priors:
            raise InputError("max_knots and n_knots are for random knots; set knots to random.")
    elif options.method != "mcmc":
        raise InputError(
            f"Random knots need method mcmc; {options.method} needs a number of knots."
        )
    elif options.knot_design is not None:
        raise InputError("Random knots place themselves; leave out knot_design.")


def _check_variation(options: "Options") -> None:
    if options.model == "varying":
        if options.covariance is not None:
            raise InputError("Give model varying or your own covariance, not both.")
        if options.regions is not None:
            raise InputError("Model varying has no regions; name that column in vary_with.")
        for name in set(options.vary) - set(TYPICAL_SPREAD):
            raise InputError(f"{name!r} cannot vary; these can: {', '.join(TYPICAL_SPREAD)}.")
        return
    for name in ("vary_with",) if options.model == "spectral" else VARYING_ONLY:
        if getattr(options, name) is not None and np.size(getattr(options, name)):
            also = "" if name == "vary_with" else " or spectral"
            raise InputError(f"{name} is for model varying{also}.")
    if options.model == "treed":
        return
    if options.regions is not None and options.covariance is not None:
        raise InputError("regions describes the built-in model, not your covariance.")
    if options.vary and options.regions is None:
        raise InputError("vary says what differs over space, so it needs regions or model varying.")
    for name in set(options.vary) - {"variance", "range"}:
        raise InputError(f"Only variance and range can vary between regions, not {name!r}.")


def _given(options: "Options", names: Sequence[str]) -> list[str]:
    def is_set(value: Any) -> bool:
        return bool(value) if isinstance(value, bool | tuple) else value is not None

    return [name for name in names if is_set(getattr(options, name))]


def _check_tree(options: "Options") -> None:
    if options.model != "treed":
        for name in _given(options, TREED_ONLY) + ["sampler gibbs"] * (options.sampler == "gibbs"):
            raise InputError(f"{name} is for model treed.")
        return
    for name in _given(options, ("covariance", "regions")):
        raise InputError(f"Give model treed or {name}, not both.")
    for name in set(options.vary) - set(BY_REGION):
        raise InputError(f"Only {', '.join(BY_REGION)} can vary between leaves, not {name!r}.")
    if options.random_knots:
        raise InputError("Model treed needs fixed knots; set knots to a number.")
    if "n_regions" in options.fix | options.priors:
        raise InputError("To set n_regions, use tree_prior, or give a tree and fixed_tree.")
    if options.fixed_tree:
        if options.tree is None:
            raise InputError("fixed_tree needs a tree, such as 'y=100' or 'lat/20'.")
        for name in _given(options, RANDOM_TREE_ONLY):
            raise InputError(f"{name} is for a random tree; leave out it or fixed_tree.")
    elif options.method != "mcmc" or options.sampler not in ("auto", "gibbs"):
        raise InputError(
            "A random tree needs method mcmc and sampler gibbs. For the others, give a tree "
            "and fixed_tree."
        )


def _check_expansion(options: "Options") -> None:
    collapsed = options.collapsed
    if options.model != "spectral":
        for name in _given(options, SPECTRAL_ONLY) + ["sampler collapsed"] * collapsed:
            raise InputError(f"{name} is for model spectral.")
        return
    for name in _given(options, ("covariance", "regions")):
        raise InputError(f"Give model spectral or {name}, not both.")
    if np.ndim(options.basis) == 0 and options.basis == 0:
        raise InputError("With no basis there is no extra dimension; use model stationary.")
    if not collapsed:
        if options.n_frequencies is not None:
            raise InputError("n_frequencies is for sampler collapsed; the others use no waves.")
        return
    unused = _given(options, ("noise_sd", *UNUSED_BY_APPROX["exact"]))
    unused += [name for name in ("fix", "priors") if getattr(options, name)]
    unused += [f"method {options.method}"] * (options.method != "mcmc")
    unused += [f"approx {options.approx}"] * (options.approx != "auto")
    for name in unused + ["estimated smoothness"] * (options.smoothness == "estimate"):
        raise InputError(f"The collapsed sampler is as published, and takes no {name}.")


def _check_precision(options: "Options") -> None:
    without = {
        "method map": options.method == "map",
        "model treed": options.model == "treed",
        "counts": options.counts,
        "the dynamic model": options.dynamic,
        "a taper": options.taper is not None,
        "the collapsed sampler": options.collapsed,
    }
    for name, given in without.items():
        if given and options.precision == "float32":
            raise InputError(f"precision float32 is not offered with {name}; leave it out.")
