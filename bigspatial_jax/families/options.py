"""The options that choose a family, and the table of the families' names."""

import argparse
from collections.abc import Sequence
from pkgutil import resolve_name
from typing import Any

from bigspatial_jax.base import Ability, InputError, Trait, Traits
from bigspatial_jax.base.parts import COLUMN, NAMES, Given, Kind, Part, name_list, one_of, option

FAMILIES = {
    name: f"{__package__}.{file or name.replace('-', '_')}:{name.title().replace('-', '')}"
    for name, file in {
        **dict.fromkeys(("gaussian", "binomial", "poisson", "negative-binomial", "tweedie")),
        **dict.fromkeys(("gamma", "beta", "student-t")),
        **dict.fromkeys(("hurdle-gamma", "hurdle-lognormal"), "hurdle"),
    }.items()
}


def name_of(kind: type) -> str:
    """A family's name in the table, or else that of its class."""
    place = f"{kind.__module__}:{kind.__name__}"
    return next((name for name in FAMILIES if FAMILIES[name] == place), kind.__name__.lower())


def _families(_: str, value: Any) -> Any:
    """A researcher's own as it is; names as one text."""
    if isinstance(value, type):
        try:
            return value()
        except TypeError as error:
            raise InputError(f"Give family an instance of {value.__name__}: {error}") from None
    if not isinstance(value, str | list | tuple):
        return value
    for name in (name for name in name_list(value) or [value] if name not in FAMILIES):
        raise InputError(f"family must be one of {', '.join(FAMILIES)}; got {name!r}.")
    return ",".join(name_list(value))


def _parsed(text: str) -> str:
    try:
        return _families("family", text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


class FamilyOptions(Part):
    """`family` is a name in the table, or one for each response, or your own `AbstractFamily`.

    `censored` and `components` are no keywords: the data and the family set them.
    """

    title, config = "family", None

    family: Any = option(
        Kind(str | None, {"type": _parsed, "metavar": "NAME"}, _families),
        f"the response's distribution, or one for each as in A,B: {', '.join(FAMILIES)}",
        "gaussian",
    )
    censored: bool = option(Kind(bool, None), default=False, hidden=True)
    components: tuple[str, ...] = option(NAMES, hidden=True)
    transform: str | None = option(
        one_of("log", "sqrt"), "model this of the response; predict it back", config="covariance"
    )
    link: str | None = option(one_of("logit", "probit"), "of family binomial (default logit)")
    trials: str | None = option(COLUMN, "of family binomial (default: one)")
    exposure: str | None = option(COLUMN, "of counts or amounts: time, area or population")

    @property
    def name(self) -> str:
        return self.family if isinstance(self.family, str) else type(self.family).__name__

    @property
    def counts(self) -> bool:
        """Whether the field cannot be integrated out, as it can for plain Gaussian responses."""
        return Ability.GAUSSIAN not in self.likelihood().offers

    def _named(self) -> list[Any]:
        if not isinstance(self.family, str):
            return [self.family]
        return [resolve_name(FAMILIES[name]).chosen(self) for name in name_list(self.family)]

    def likelihood(self, responses: Sequence[str] = ()) -> Any:
        """The `AbstractLikelihood` that these options describe, for any several `responses`."""
        named = self._named()
        plain = [Ability.GAUSSIAN in getattr(each, "offers", ()) for each in named]
        if all(plain) and not self.censored:
            return named[0]
        if len(named) == 1 and not responses:
            return (
                resolve_name(f"{__package__}.identity:Censored")(*named) if plain[0] else named[0]
            )
        normal = resolve_name(f"{__package__}.identity:Normal")()
        members = tuple(normal if own else each for each, own in zip(named, plain, strict=True))
        members *= max(1, len(responses) // len(members))
        sized = tuple(("trials" if self.trials else "exposure") in each.takes for each in members)
        labels = tuple(responses) or tuple(map(str, range(len(members))))
        return resolve_name(f"{__package__}.several:Several")(members, labels, sized)

    def scale(self) -> str | None:
        """The link, family or transform, in a word."""
        return self.transform or self.link or (self.name if self.counts else None)

    def check(self, given: Given) -> None:
        named, responses = self._named(), given["responses"]
        if not hasattr(named[0], "takes"):
            raise InputError(
                f"family must be one of {', '.join(FAMILIES)}, or an instance of a subclass of "
                f"AbstractFamily; got {self.family!r}."
            )
        # The responses are known only once the table has shown that no column has a comma.
        count = len(responses or name_list(given["response"]))
        if len(named) not in (1, count):
            raise InputError(f"family names {len(named)} families for {count} response(s).")
        if (responses or len(named) > 1) and any(each.components for each in named):
            raise InputError("A hurdle is for one response at a time.")
        if self.transform and (responses or len(named) > 1) and self.counts:
            raise InputError(
                "Several responses take a transform only if all are Gaussian, with no limits. "
                "Transform the column in the table."
            )
        for name in {"transform", "link", "trials", "exposure"}.difference(
            *(n.takes for n in named)
        ):
            if given[name] is not None:
                takers = [key for key, at in FAMILIES.items() if name in resolve_name(at).takes]
                raise InputError(f"{name} needs family {' or '.join(takers)}; leave out {name}.")
        if self.trials and self.exposure:
            raise InputError("Give trials or exposure, not both.")

    def traits(self, given: Given) -> Traits:
        family = self.likelihood()
        name = "a response with limits" if self.censored else f"family {self.name}"
        yield Trait(name, "family", family.offers, family.needs)

    def requests(self, given: Given) -> Given:
        return {"latent": self.counts, "size": self.trials or self.exposure}
