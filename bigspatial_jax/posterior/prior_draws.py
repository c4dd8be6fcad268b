"""How the prior draw behind a conditional map is made: from waves, or block after block."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.approximation.simulation import ResidualSimulator
from bigspatial_jax.base.errors import ConvergenceWarning, InputError
from bigspatial_jax.runtime.devices import device_count
from bigspatial_jax.spectral.fields import CANDIDATES, draw_fields, has_spectrum

# Above this many new sites, the draw is spectral if it can be, with this many frequencies.
_MANY_SITES, _FREQUENCIES = 20_000, 1000
# Kriging takes out the long waves. The rest must be this many for a map's error to be Gaussian.
_LEAST_WAVES = 100

Simulator = Callable[[PRNGKeyArray, SplitProcess, int], Float[np.ndarray, "sites draws"]]


def prior_simulator(
    plan: Plan,
    process: SplitProcess,
    sites: Float[np.ndarray, "n d"],
    new: int,
    unexplained: Callable[[], float],
    n_frequencies: int | None,
    random_knots: bool,
) -> Simulator:
    """For the residual at `sites`. So many of them are `new`, with an `unexplained` variance."""
    count = n_frequencies or _FREQUENCIES
    spectral = bool(n_frequencies) or new > _MANY_SITES
    if spectral and (
        len(plan.knots) or plan.taper is not None or not has_spectrum(process.covariance, sites[0])
    ):
        if n_frequencies:
            raise InputError(
                "A spectral draw needs a stationary or dimension-expanded covariance, and no knots "
                "or taper. Leave out n_frequencies."
            )
        spectral = False
    if spectral:
        share = unexplained() / float(process.variance(process.localize(sites[:1]))[0])
        if (waves := CANDIDATES * count * share) < _LEAST_WAVES:
            spectral = bool(n_frequencies)
            if spectral:
                warnings.warn(
                    f"The data explain all but about {waves:.0f} of the waves, so the maps' "
                    f"intervals may be too narrow. Raise n_frequencies, or leave it out.",
                    ConvergenceWarning,
                    stacklevel=2,
                )
    if not plan.residual:
        return lambda key, process, draws: np.zeros((len(sites), draws))
    if not spectral:
        knots = None if random_knots else np.asarray(plan.knots)
        return ResidualSimulator(sites, np.asarray(plan.metric), views=plan.views, knots=knots).draw
    places = jnp.asarray(sites)

    def draw(key: PRNGKeyArray, process: SplitProcess, draws: int) -> np.ndarray:
        keys = jax.random.split(key, draws)
        fields = draw_fields(keys, process.covariance, places, count, device_count(), fine=True)
        return np.asarray(fields).T

    return draw
