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

_FLAGS = {name: field.metadata["kind"].flag or {} for name, (_, field) in DECLARED.items()}
CHOICES = {name: flag["choices"] for name, flag in _FLAGS.items() if "choices" in flag}
CHOICES["sampler"] += tuple(name for part in MODELS.values() for name in part.samplers)

# What `bigspatial cv` can compare by name, the simplest first.
NAMED_MODELS: dict[str, dict[str, object]] = {"isotropic": {"isotropic": True}, MODEL_NAMES[0]: {}}
NAMED_MODELS |= {"smooth": {"smoothness": 1.5}, "matern": {"smoothness": "estimate"}}
NAMED_MODELS |= {name: {"model": name} for name in MODEL_NAMES[1:]}
SPLITS = ("blocked", "random")


def config_keys(group: str) -> dict[str, Any]:
    """The options in one group of a config, with their types."""
    groups = {n: f.metadata.get("config", part.config) for n, (part, f) in DECLARED.items()}
    return {n: DECLARED[n][1].metadata["kind"].annotation for n in groups if groups[n] == group}
