"""The options of a fit in time."""

from bigspatial_jax.base import Ability, InputError, Trait, Traits, all_but
from bigspatial_jax.base.parts import COLUMN, Given, ModelPart, one_of, option

_DYNAMIC_KNOTS = 64


class TimeOptions(ModelPart):
    """The column of times, and how the field changes with them."""

    title, triggers = "time", ("time", "time_model")

    time: str | None = option(COLUMN, "numbers or dates", config=None)
    time_model: str | None = option(one_of("separable", "gneiting", "dynamic"), "default separable")

    @property
    def dynamic(self) -> bool:
        return self.time_model == "dynamic"

    def check(self, given: Given) -> None:
        if self.time is None:
            raise InputError("time_model needs a time column.")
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
            yield Trait("continuous time", "model", offers)

    def requests(self, given: Given) -> Given:
        knots = {"knots": _DYNAMIC_KNOTS} if self.dynamic else {}
        return {"time": self.time, "steps": self.dynamic} | knots
