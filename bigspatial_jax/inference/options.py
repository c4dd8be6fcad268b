"""The options that choose how the posterior is explored."""

from bigspatial_jax.base import Ability, InputError, Trait, Traits, all_but
from bigspatial_jax.base.parts import Given, Part, count, one_of, option

LEAST_DRAWS = 10
# Those that serve any model. A model may add its own.
_KERNELS = ("independence", "nuts", "hmc")


class InferenceOptions(Part):
    """The method, and the chains' settings."""

    title, config = "inference", "sampler"

    method: str = option(one_of("mcmc", "laplace", "map"), "default mcmc", "mcmc")
    sampler: str = option(one_of("auto", *_KERNELS), "the MCMC kernel (default auto)", "auto")
    chains: int = option(count(1), "default 4", 4)
    draws: int | None = option(
        count(LEAST_DRAWS), "a chain (default: until R-hat and ESS are good)"
    )
    ess: int | None = option(count(100), "the effective sample size to run to (default 400)")
    precision: str = option(one_of("float64", "float32"), "float32 suits consumer GPUs", "float64")
    seed: int = option(count(0), "default 0", 0, config=None)

    def check(self, given: Given) -> None:
        if self.seed >= 2**63:
            raise InputError(f"seed must be below 2**63, not {self.seed}.")
        if self.precision == "float32" and self.method == "map":
            raise InputError("precision float32 is not offered with method map; leave it out.")

    def traits(self, given: Given) -> Traits:
        yield Trait(
            f"method {self.method}", "method", all_but(*[Ability.CHAINS] * (self.method != "mcmc"))
        )
        if self.sampler in _KERNELS:
            needs = Ability.GAUSSIAN, Ability.FIXED_PARAMETERS
            yield Trait(f"sampler {self.sampler}", needs=needs, nearest="sampler auto")
        if self.precision == "float32":
            wanted = Ability.FLOAT32, Ability.GAUSSIAN, Ability.NO_TAPER, Ability.POSTERIOR
            yield Trait("precision float32", needs=wanted, nearest="precision float64")
