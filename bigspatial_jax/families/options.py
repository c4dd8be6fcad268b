"""The options that choose a family, and the table of the families' names."""

from pkgutil import resolve_name
from typing import Any

from bigspatial_jax.base import Ability, InputError, Trait, Traits
from bigspatial_jax.base.parts import COLUMN, Given, Part, one_of, option

FAMILIES = {
    name: f"{__package__}.{name}:{name.title()}" for name in ("gaussian", "binomial", "poisson")
}


class FamilyOptions(Part):
    """`family` is a name in the table, or a researcher's own `AbstractFamily`."""

    title, config = "family", None

    family: Any = option(one_of(*FAMILIES), "the distribution of the response", "gaussian")
    transform: str | None = option(
        one_of("log", "sqrt"), "model this of the response; predict it back", config="covariance"
    )
    link: str | None = option(one_of("logit", "probit"), "of family binomial (default logit)")
    trials: str | None = option(COLUMN, "of family binomial (default: one)")
    exposure: str | None = option(COLUMN, "of family poisson: time, area or population")

    @property
    def name(self) -> str:
        return self.family if isinstance(self.family, str) else type(self.family).__name__

    @property
    def counts(self) -> bool:
        """Whether the field must be sampled, as it must for any family but the Gaussian."""
        return Ability.GAUSSIAN not in self.likelihood().offers

    def likelihood(self) -> Any:
        """The `AbstractLikelihood` that these options describe."""
        if not isinstance(self.family, str):
            return self.family
        return resolve_name(FAMILIES[self.family]).chosen(self)

    def scale(self) -> str | None:
        """The link, family or transform, in a word."""
        return self.link or self.name if self.counts else self.transform

    def check(self, given: Given) -> None:
        if not hasattr(self.likelihood(), "takes"):
            raise InputError(
                f"family must be one of {', '.join(FAMILIES)}, or an instance of a subclass of "
                f"AbstractFamily; got {self.family!r}."
            )
        for name in self.declared().keys() - {"family", *self.likelihood().takes}:
            if given[name] is not None:
                takers = [key for key, at in FAMILIES.items() if name in resolve_name(at).takes]
                raise InputError(f"{name} needs family {' or '.join(takers)}; leave out {name}.")
        if self.trials and self.exposure:
            raise InputError("Give trials or exposure, not both.")

    def traits(self, given: Given) -> Traits:
        family = self.likelihood()
        yield Trait(f"family {self.name}", "family", family.offers, family.needs)

    def requests(self, given: Given) -> Given:
        return {"latent": self.counts, "size": self.trials or self.exposure}
