"""The options of several responses, and of coefficients that vary over space."""

from bigspatial_jax.base.abilities import Ability, Trait, Traits, all_but
from bigspatial_jax.base.parts import NAMES, Given, ModelPart, one_of, option


class CoregionalOptions(ModelPart):
    """Each response, and each of its varying coefficients, is an entry of one process."""

    title = "several responses, and varying coefficients"
    triggers = ("responses", "components", "varying_coefficients", "noise")

    noise: str | None = option(one_of("diagonal", "full"), "between responses (default diagonal)")
    varying_coefficients: tuple[str, ...] = option(NAMES, "covariates whose effects change")

    def traits(self, given: Given) -> Traits:
        offers, needs = all_but(Ability.ONE_FIELD), [Ability.COPIES]
        if given["responses"]:
            nearest = "a fit for each response"
            yield Trait("several responses", "model", offers, needs, nearest, plural=True)
        if given["components"]:
            yield Trait(f"family {given['family']}", "model", offers, needs, "family tweedie")
        if self.varying_coefficients:
            nearest = "those columns as covariates"
            yield Trait("varying coefficients", "model", offers, needs, nearest, plural=True)
        if self.noise == "full":
            yield Trait(
                "noise full", needs=[Ability.GAUSSIAN, Ability.NEAR_PARENT, Ability.RESIDUAL]
            )

    def requests(self, given: Given) -> Given:
        return {"varying_coefficients": self.varying_coefficients, "samples": self.noise == "full"}
