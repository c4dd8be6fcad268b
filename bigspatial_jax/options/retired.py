"""Names of earlier releases that the declarations have replaced. Only `base.moves` leads here."""

from bigspatial_jax.approximation.options import UNUSED_BY_APPROX  # noqa: F401
from bigspatial_jax.base import abilities
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.declared import DECLARED
from bigspatial_jax.options.table import MODELS

COUNTS, RESPONSES, COEFFICIENTS = "counts", "several responses", "varying coefficients"
TIME, DYNAMIC = "continuous time", "time_model dynamic"
VARYING_ONLY = ("vary_with", "basis", "basis_width")
TREED_ONLY, SPECTRAL_ONLY = (
    tuple(key for key, (part, _) in DECLARED.items() if part is MODELS.get(name))
    for name in ("treed", "spectral")
)


def extensions(options: Options) -> dict[str, str]:
    """The extensions in use, each with its name in a message."""
    names = {trait.name.replace("time_model gneiting", TIME) for trait in options.traits()}
    used = {name: name for name in (RESPONSES, COEFFICIENTS, TIME, DYNAMIC) if name in names}
    return ({COUNTS: f"family {options.family}"} if options.counts else {}) | used


def require_offered(options: Options) -> None:
    """Refuse a combination that is not offered, and name the nearest one that is."""
    abilities.require_offered(options.traits())
