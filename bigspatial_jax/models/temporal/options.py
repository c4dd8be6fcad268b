"""The options of a fit in time."""

from bigspatial_jax.base import Ability, InputError, Trait, Traits, all_but
from bigspatial_jax.base.parts import COLUMN, SWITCH, Given, ModelPart, one_of, option

_DYNAMIC_KNOTS = 64


class TimeOptions(ModelPart):
    """The column of times, and how the field changes with them."""

    title, triggers = "time", ("time", "time_model", "lasting_field")

    time: str | None = option(COLUMN, "numbers or dates; or labels, for independent fields")
    time_model: str | None = option(
        one_of("separable", "gneiting", "dynamic", "independent", "ar1", "walk"),
        "default separable",
    )
    lasting_field: bool = option(SWITCH, "add a field that does not change")

    @property
    def dynamic(self) -> bool:
        return self.time_model == "dynamic"

    @property
    def stepped(self) -> bool:
        """Whether each time has a field of its own, with neighbours."""
        return self.time_model in ("independent", "ar1", "walk")

    def check(self, given: Given) -> None:
        if self.time is None:
            raise InputError(
                f"{'time_model' if self.time_model else 'lasting_field'} needs a time column."
            )
        own = given.get("covariance") is not None or not isinstance(given["model"], str)
        if self.lasting_field and own:
            raise InputError(
                "lasting_field is for the built-in models; add that field to your own."
            )
        if self.lasting_field and (
            given["responses"] or given["components"] or given.get("varying_coefficients")
        ):
            raise InputError(
                "lasting_field is for one response, with no hurdle and no varying coefficients. "
                "For amounts with zeros, use family tweedie."
            )
        if self.time in given["coords"]:
            raise InputError(f"{self.time!r} is the time, so leave it out of coords.")
        if self.dynamic and isinstance(given["knots"], int) and not given["knots"]:
            raise InputError("The dynamic model's state is at its knots, so it needs some.")
        if given.get("covariance") is not None and self.time_model and not self.dynamic:
            raise InputError("Your covariance sees time as a site's last entry; drop time_model.")

    def traits(self, given: Given) -> Traits:
        offers = all_but(Ability.ONE_FIELD)
        if self.dynamic:
            offers -= {Ability.RESIDUAL, Ability.FLOAT32}
            needs = Ability.KNOTS_ALONE, Ability.GAUSSIAN
            nearest = "approx mpp with a Gaussian family, or time_model separable"
            yield Trait("time_model dynamic", "model", offers, needs, nearest)
        elif self.time_model == "gneiting":
            nearest = "time_model separable"
            yield Trait("time_model gneiting", "model", offers, [Ability.STATIONARY], nearest)
        else:
            yield Trait(
                f"time_model {self.time_model}" if self.stepped else "continuous time",
                "model",
                offers,
            )

    def requests(self, given: Given) -> Given:
        knots = {"knots": _DYNAMIC_KNOTS} if self.dynamic else {}
        steps = self.time_model in ("dynamic", "ar1", "walk")
        asked = {"time": self.time, "steps": steps, "filtered": self.dynamic}
        return asked | {"time_labels": self.time_model == "independent"} | knots
