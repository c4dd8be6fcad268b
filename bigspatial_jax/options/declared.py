"""Every part's declarations together: what the flags, keywords and config keys are made from."""

from typing import Any

from bigspatial_jax.approximation.options import ApproximationOptions
from bigspatial_jax.base.parts import Part
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.inference.options import InferenceOptions
from bigspatial_jax.options.columns import ColumnOptions
from bigspatial_jax.options.covariance import CovarianceOptions
from bigspatial_jax.options.table import MODEL_NAMES, MODELS
from bigspatial_jax.terms.options import TermOptions

_FIRST: tuple[type[Part], ...] = (ColumnOptions, CovarianceOptions, TermOptions)
_LAST: tuple[type[Part], ...] = (FamilyOptions, ApproximationOptions, InferenceOptions)
SHARED, PARTS = (*_FIRST, *_LAST), (*_FIRST, *MODELS.values(), *_LAST)
# Each option, with the first part that has it. Models may share one.
DECLARED = {name: (part, field) for part in PARTS[::-1] for name, field in part.declared().items()}
DECLARED = {name: DECLARED[name] for part in PARTS for name in part.declared()}
KEYWORDS = [name for name, (_, field) in DECLARED.items() if not field.metadata.get("hidden")]

CHOICES = {
    name: flag["choices"]
    for name, (_, field) in DECLARED.items()
    if "choices" in (flag := field.metadata["kind"].flag or {})
}
CHOICES["sampler"] += tuple(name for part in MODELS.values() for name in part.samplers)

# What `bigspatial cv` can compare by name, the simplest first.
NAMED_MODELS: dict[str, dict[str, object]] = {
    "isotropic": {"isotropic": True},
    MODEL_NAMES[0]: {},
    "smooth": {"smoothness": 1.5},
    "matern": {"smoothness": "estimate"},
    **{name: {"model": name} for name in MODEL_NAMES[1:]},
}
SPLITS = ("blocked", "random")


def config_keys(group: str) -> dict[str, Any]:
    """The options in one group of a config, with their types."""
    return {
        name: field.metadata["kind"].annotation
        for name, (part, field) in DECLARED.items()
        if field.metadata.get("config", part.config) == group
    }
