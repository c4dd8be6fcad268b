"""The options of the dimension-expansion model, and of its collapsed sampler."""

from bigspatial_jax.approximation.options import UNUSED_BY_APPROX
from bigspatial_jax.base import Ability, InputError, Trait, Traits, all_but
from bigspatial_jax.base.parts import Given, are_places, count, is_set, one_of, option
from bigspatial_jax.models.options import BasisOptions

_KINDS = one_of("gaussian", "exponential", "bisquare")
_ANISOTROPIC = ("anisotropy", "angle", "range_1", "range_2", "log_stretch")


class SpectralOptions(BasisOptions):
    """The extra dimensions, and the basis that gives them."""

    title, samplers = "model spectral", ("collapsed",)

    basis_kind: str | None = option(_KINDS, "the shape of a basis function (default gaussian)")
    extra_dimensions: int | None = option(count(1), "default 1")
    n_frequencies: int | None = option(
        count(1), "of sampler collapsed (default 1000)", config="sampler", metavar="K"
    )

    def check(self, given: Given) -> None:
        super().check(given)
        if not are_places(self.basis) and self.basis == 0:
            raise InputError("With no basis there is no extra dimension; use model stationary.")
        if given["sampler"] != "collapsed":
            if self.n_frequencies is not None:
                raise InputError("n_frequencies is for sampler collapsed; the others use no waves.")
            return
        names = ("noise_sd", *UNUSED_BY_APPROX["exact"])
        unused = [name for name in names if is_set(given[name])]
        unused += [name for name in _ANISOTROPIC if name in {**given["fix"], **given["priors"]}]
        unused += ["estimated smoothness"] * ("smoothness" in given["priors"])
        unused += [f"method {given['method']}"] * (given["method"] != "mcmc")
        unused += [f"approx {given['approx']}"] * (given["approx"] != "auto")
        for name in unused + ["estimated smoothness"] * (given["smoothness"] == "estimate"):
            raise InputError(f"The collapsed sampler is as published, and takes no {name}.")

    def traits(self, given: Given) -> Traits:
        yield Trait("model spectral", "model", all_but(Ability.STATIONARY, Ability.FEW_PARAMETERS))
        if given["sampler"] == "collapsed":
            needs = Ability.CHAINS, Ability.ONE_FIELD
            offers = all_but(Ability.POSTERIOR)
            yield Trait("the collapsed sampler", "method", offers, needs, "sampler auto")

    def requests(self, given: Given) -> Given:
        return dict.fromkeys(("unplanned", "isotropic"), given["sampler"] == "collapsed")
