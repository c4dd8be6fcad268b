"""What the parts of a fit offer and need of each other. A refusal is a need that is not met."""

from collections.abc import Collection, Iterable, Sequence
from enum import Enum
from typing import NamedTuple

from bigspatial_jax.base.errors import InputError


class Ability(Enum):
    """The kind of part that may offer it, its name in a message, and what to do without it."""

    STATIONARY = "model", "a plain stationary Matérn", "model stationary"
    FEW_PARAMETERS = "model", "a covariance of few parameters", "model stationary, or regions"
    FIXED_PARAMETERS = "model", "a fixed set of parameters", "sampler auto"
    COPIES = "model", "a field that can be copied for each entry", "model stationary, or regions"
    ONE_FIELD = "model", "one field, in space alone", "a fit without the second"
    RESIDUAL = "model", "a field between the knots", "time_model separable"
    FLOAT32 = "model", "a likelihood that works in single precision", "precision float64"
    GAUSSIAN = "family", "a Gaussian likelihood", "a Gaussian fit with a transform"
    FIXED_KNOTS = "approximation", "fixed knots", "a number of knots"
    KNOTS_ALONE = "approximation", "knots alone", "approx mpp"
    NO_TAPER = "approximation", "a residual that is not tapered", "approx fsa"
    NEAR_PARENT = "approximation", "the dependence among a site's rows", "approx fsa"
    CHAINS = "method", "method mcmc", "method mcmc"
    POSTERIOR = "method", "a sampler of the posterior", "sampler auto"

    def __init__(self, kind: str, words: str, nearest: str) -> None:
        self.kind, self.words, self.nearest = kind, words, nearest


def all_but(*lacking: Ability) -> frozenset[Ability]:
    """The offers of a part that stands in the way of these alone."""
    return frozenset(Ability) - {*lacking}


class Trait(NamedTuple):
    """Something that a user chose. An ability is on offer if every trait of its `kind` offers it.

    `nearest` replaces the advice of the abilities that it needs.
    """

    name: str
    kind: str | None = None
    offers: Collection[Ability] = ()
    needs: Sequence[Ability] = ()
    nearest: str | None = None
    plural: bool = False

    def lacks(self, ability: Ability) -> bool:
        """Whether it is of the kind that must offer this, and does not."""
        return self.kind == ability.kind and ability not in self.offers


Traits = Iterable[Trait]


def require_offered(traits: Sequence[Trait]) -> None:
    """Refuse a combination that is not offered, and name the nearest one that is."""
    for trait, need in [(each, need) for each in traits for need in each.needs]:
        for other in (each for each in traits if each is not trait and each.lacks(need)):
            raise InputError(
                f"Not offered: {trait.name} with {other.name}. {trait.name.capitalize()} "
                f"{'need' if trait.plural else 'needs'} {need.words}. "
                f"The nearest is {trait.nearest or need.nearest}."
            )
