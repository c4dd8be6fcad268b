"""Every choice that defines a fit: the groups of the parts that are in use, checked together."""

from collections.abc import Collection
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx

from bigspatial_jax.approximation.options import ApproximationOptions
from bigspatial_jax.base import NAMES, Given, InputError, ModelPart, Part, is_set, name_list
from bigspatial_jax.base.abilities import Ability, Trait, require_offered
from bigspatial_jax.inference.options import InferenceOptions
from bigspatial_jax.options.columns import ColumnOptions
from bigspatial_jax.options.covariance import CovarianceOptions, read_smoothness
from bigspatial_jax.options.declared import CHOICES, DECLARED, KEYWORDS, SHARED
from bigspatial_jax.options.table import MODEL_NAMES, MODELS
from bigspatial_jax.runtime import capacity
from bigspatial_jax.terms.options import TermOptions

P = TypeVar("P", bound=Part)


class Requests(NamedTuple):
    """What the parts ask of the stages that they share."""

    # Columns that the covariance reads: labels, standardised terms, and a time, perhaps in steps.
    regions: str | None = None
    vary_with: tuple[str, ...] = ()
    time: str | None = None
    steps: bool = False
    # Whether the times may be labels, which have no order and no distances.
    time_labels: bool = False
    # Columns whose coefficients are fields; and whether a site's rows are numbered samples.
    varying_coefficients: tuple[str, ...] = ()
    samples: bool = False
    # Whether the loadings of several responses change over space.
    varying_loadings: bool = False
    # Whether longitude must run on across the date line, even if it is no covariate.
    longitudes: bool = False
    # Whether a time in steps is filtered, and so is no part of the plan.
    filtered: bool = False
    # Whether the field is sampled, and the column of each row's trials or exposure.
    latent: bool = False
    size: str | None = None
    isotropic: bool = False
    # The plan has knots alone, so many by default; or is used very often; or is never used.
    knots: int | None = None
    often: bool = False
    unplanned: bool = False


class Options(eqx.Module):
    """The keywords of `fit`, which docs/reference.md describes, in the groups that own them.

    Each keyword is an attribute too, as are the groups' own properties, and each sampler's name.
    """

    parts: tuple[Part, ...]

    def __init__(self, coords: Any = None, response: Any = None, **keywords: Any) -> None:
        given = {k: v for part in keywords.pop("parts", ()) for k, v in vars(part).items()}
        given |= {k: v for k, v in (("coords", coords), ("response", response)) if v is not None}
        given = {name: value for name, value in (given | keywords).items() if value is not None}
        for name in given.keys() - DECLARED.keys():
            raise InputError(f"fit has no option {name!r}. The options are {', '.join(KEYWORDS)}.")
        for name in given.keys() & CHOICES.keys():
            given[name] = _one_of(name, given[name])
        for name in (name for name in given if DECLARED[name][1].metadata["kind"] is NAMES):
            given[name] = name_list(given[name])
        # A stored run's own options are never refused, whatever the limits are today.
        capacity.require_options({name: given[name] for name in given.keys() & keywords.keys()})
        self.parts = _grouped(given)
        check_options(self, [name for name in given if is_set(given[name])])

    def keywords(self) -> dict[str, Any]:
        """The options of all the parts in use."""
        return {name: value for part in self.parts for name, value in vars(part).items()}

    # A run keeps the keywords, so that an option may move to another group.
    __stored__ = keywords

    @classmethod
    def __restored__(cls, stored: Given) -> dict[str, Any]:
        # What was once accepted is not checked again.
        return {"parts": _grouped(stored)}

    def replace(self, **keywords: Any) -> Self:
        """With some keywords changed."""
        return type(self)(parts=self.parts, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name != "parts" and not name.startswith("_"):
            for part in self.parts:
                if hasattr(part, name):
                    return getattr(part, name)
            for kind in (each for each in MODELS.values() if hasattr(each, name)):
                return getattr(kind, name) if name in DECLARED else False
            if name in CHOICES["sampler"]:
                return self.of(InferenceOptions).sampler == name
        raise AttributeError(f"There is no option {name!r}.")

    def of(self, kind: type[P]) -> P:
        """One group."""
        return next(part for part in self.parts if isinstance(part, kind))

    @property
    def requests(self) -> Requests:
        given = self.keywords()
        return Requests(**{k: v for part in self.parts for k, v in part.requests(given).items()})

    def traits(self) -> list[Trait]:
        """What each part offers and needs."""
        return [trait for part in self.parts for trait in part.traits(self.keywords())]

    def lacking(self, *abilities: Ability) -> str | None:
        """The name of a choice that does not offer one of these; None if all are offered."""
        return next((each.name for each in self.traits() if any(map(each.lacks, abilities))), None)

    def needing(self, *abilities: Ability) -> str | None:
        """The name of a choice that needs one of these, if any does."""
        return next((each.name for each in self.traits() if {*each.needs} & {*abilities}), None)

    def matern_smoothness(self) -> float | None:
        """The built-in Matérn's smoothness; None if it is to be estimated. "auto" counts as ½."""
        shape = self.of(CovarianceOptions)
        value = shape.fix.get("smoothness", shape.smoothness)
        value = None if value is None else read_smoothness("smoothness", value)
        value = None if value == "auto" else value
        if isinstance(value, str) or "smoothness" in shape.priors:
            return None
        return value or (None if "smoothness" in self.keywords().get("vary", ()) else 0.5)

    def models(self) -> list[Any]:
        """The `Model`s in use. Each builds on the one before."""
        return [part.home() for part in self.parts if isinstance(part, ModelPart)]


def _one_of(name: str, value: Any) -> Any:
    """One of the option's words; or for a model, a researcher's own."""
    if name == "model" and not isinstance(value, str):
        try:
            return value() if isinstance(value, type) else value
        except TypeError as error:
            raise InputError(f"Give {name} an instance of {value.__name__}: {error}") from None
    if value not in CHOICES[name]:
        raise InputError(f"{name} must be one of {', '.join(CHOICES[name])}; got {value!r}.")
    return value


def _grouped(given: Given) -> tuple[Part, ...]:
    model = given.get("model", MODEL_NAMES[0])
    # A word in `model` calls for the model of that name, and anything else is a trigger.
    asked = {name for name, value in given.items() if is_set(value)}
    asked -= {"model"} if isinstance(model, str) else set()
    used = [p for n, p in MODELS.items() if asked & {*p.triggers} or n in (MODEL_NAMES[0], model)]
    own = {part: part.declared().keys() & given.keys() for part in (*SHARED, *used)}
    return tuple(part(**{name: given[name] for name in names}) for part, names in own.items())


def check_options(options: Options, given: Collection[str] = ()) -> None:
    """Refuse what is invalid, or does not go together, whatever the data are.

    The keywords that were `given` must each belong to a part that is in use.
    """
    taken, asked = options.keywords(), options.requests
    for part in options.parts:
        part.check(taken)
    for name in (name for name in given if name not in taken):
        owners = [key for key in MODEL_NAMES if name in MODELS[key].declared()]
        unclaimed = DECLARED[name][1].metadata.get("unclaimed")
        raise InputError(unclaimed or f"{name} is for model {' or '.join(owners)}.")
    for name, kind in MODELS.items():
        if taken["sampler"] in kind.samplers and kind not in map(type, options.parts):
            raise InputError(f"sampler {taken['sampler']} is for model {name}.")
    if taken["knot_design"] and not options.of(ApproximationOptions).knot_count(1, asked.knots):
        raise InputError("knot_design needs a number of knots.")
    roles = {"covariates": options.of(TermOptions).covariates, "vary_with": asked.vary_with}
    roles["varying_coefficients"] = asked.varying_coefficients
    roles |= {role: taken[role] for role in ("groups", "splines", "factors")}
    roles["other columns"] = tuple(name for name in (asked.time, asked.size) if name)
    roles["offsets"] = tuple(filter(None, [taken["offset"]]))
    options.of(ColumnOptions).require_distinct(roles)
    require_offered(options.traits())
