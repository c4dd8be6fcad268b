"""Which extensions of the Gaussian model go with which options; docs/combinations.md shows them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from bigspatial_jax.errors import InputError

if TYPE_CHECKING:
    from bigspatial_jax.workflow.options import Options

COUNTS, RESPONSES, COEFFICIENTS = "counts", "several responses", "varying coefficients"
TIME, DYNAMIC = "continuous time", "time_model dynamic"


class _Choice(NamedTuple):
    """Something that a user asked for, the extensions that offer it, and what to do otherwise."""

    name: str
    offered: tuple[str, ...]
    nearest: str


def extensions(options: "Options") -> dict[str, str]:
    """The extensions in use, each with its name in a message."""
    used = {
        COUNTS: options.counts,
        RESPONSES: bool(options.responses),
        COEFFICIENTS: bool(options.varying_coefficients),
        TIME: options.time is not None and not options.dynamic,
        DYNAMIC: options.dynamic,
    }
    return {
        kind: f"family {options.family}" if kind == COUNTS else kind for kind in used if used[kind]
    }


def _choices(options: "Options") -> Iterator[_Choice]:
    blocked, gaussian = (COUNTS, RESPONSES, COEFFICIENTS, TIME), (RESPONSES, COEFFICIENTS, TIME)
    if options.model != "stationary":
        offered = (RESPONSES,) if options.model == "varying" else ()
        yield _Choice(f"model {options.model}", offered, "model stationary")
    if options.regions is not None:
        yield _Choice("regions", (COUNTS,), "the regions as a covariate")
    if options.covariance is not None:
        yield _Choice("your own covariance", (COUNTS, TIME, DYNAMIC), "the built-in Matérn")
    if options.random_knots:
        yield _Choice("random knots", (), "a number of knots")
    if options.taper is not None:
        yield _Choice("a taper", (), "approx mpp" if options.dynamic else "approx fsa")
    if options.approx in ("exact", "fsa"):
        yield _Choice(f"approx {options.approx}", blocked, "approx mpp")
    if (options.block_size, options.neighbors) != (None, None):
        yield _Choice("blocks or neighbors", blocked, "approx mpp")
    if options.method != "mcmc":
        yield _Choice(f"method {options.method}", (*gaussian, DYNAMIC), "method mcmc")
    if options.sampler != "auto":
        yield _Choice(f"sampler {options.sampler}", (*gaussian, DYNAMIC), "sampler auto")
    if options.noise_sd is not None:
        yield _Choice("noise_sd", (COEFFICIENTS, TIME, DYNAMIC), "the nugget alone")
    if isinstance(options.fix.get("nugget"), str):
        yield _Choice("a nugget from the variogram", (), "to estimate it, or fix it at a number")
    used = extensions(options)
    if RESPONSES in used:
        yield _Choice(RESPONSES, (RESPONSES,), "a fit for each response")
    if COEFFICIENTS in used:
        yield _Choice(
            COEFFICIENTS, (COUNTS, RESPONSES, COEFFICIENTS), "those columns as covariates"
        )
    if DYNAMIC in used:
        yield _Choice(DYNAMIC, (RESPONSES, COEFFICIENTS, DYNAMIC), "time_model separable")


def require_offered(options: "Options") -> None:
    """Refuse a combination that is not offered, and name the nearest one that is."""
    for name, needed, met in (
        ("trials", "family binomial", options.family == "binomial"),
        ("link", "family binomial", options.family == "binomial"),
        ("exposure", "family poisson", options.family == "poisson"),
        ("time_model", "a time column", options.time is not None),
    ):
        if getattr(options, name) is not None and not met:
            raise InputError(f"{name} needs {needed}.")
    for choice in _choices(options):
        for kind, name in extensions(options).items():
            if kind not in choice.offered:
                raise InputError(
                    f"Not offered: {name} with {choice.name}. The nearest is {choice.nearest}."
                )
    if options.responses and (options.vary or options.vary_with):
        raise InputError(
            "For several responses, model varying varies the loadings; it has no vary."
        )
    if options.noise == "full" and not options.near_parent:
        raise InputError(
            "Not offered: noise full with knots alone, which drop the dependence among a site's "
            "rows. The nearest is approx fsa with those knots."
        )
    if options.dynamic and isinstance(options.knots, int) and not options.knots:
        raise InputError("The dynamic model's state is at its knots, so it needs some.")
    if options.covariance is not None and options.time_model not in (None, "dynamic"):
        raise InputError("Your covariance sees time as a site's last entry; drop time_model.")
