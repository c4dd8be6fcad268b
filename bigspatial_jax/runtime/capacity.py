"""Refusing at once a job that the machine's memory cannot hold, or that would never end.

Each estimate of memory is of the arrays that grow with the job. docs/limits.md states the limits.
"""

import numbers
from collections.abc import Mapping
from typing import Any

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.runtime import memory

# The largest value of each of the options of `fit` that is a count.
MOST_OF_OPTION = {
    "chains": 4_096,
    "draws": 100_000,
    "ess": 100_000,
    "basis": 5_000,
    "extra_dimensions": 20,
    "n_frequencies": 1_000_000,
}
# The most columns that each of its lists may name.
MOST_COLUMNS = {
    "covariates": 1_000,
    "factors": 1_000,
    "splines": 200,
    "groups": 200,
    "responses": 64,
    "varying_coefficients": 64,
    "vary_with": 200,
}
MOST_COEFFICIENTS = 5_000
MOST_NEIGHBORS = 1_000
# For one evaluation of the likelihood, unless the memory holds an exact fit that takes more.
MOST_OPERATIONS = 10**12
MOST_MAPS = 1_000_000
MOST_AGGREGATED_MAPS = 100_000
MOST_SITES = 100_000_000

_NUMBER_BYTES = 8
_PREDICTED_SITE_BYTES = 350
_SIMULATED_SITE_BYTES = 64
_WAVE_BYTES = 64
# How many arrays of each kind are alive at once.
_COPIES_OF_A_SYSTEM = 10
_COPIES_OF_THE_LAYOUT = 3
_COPIES_OF_THE_DESIGN = 4
_COPIES_OF_CHAINS = 3
_COPIES_OF_WEIGHTED_DRAWS = 2
_COPIES_OF_MAPS = 4
# The log density and the sampler's statistics, which are kept with each draw.
_STATISTICS = 8
# The fewest draws that each method takes if the user gives no number.
_DRAWS_OF_A_CHAIN = 200
_DRAWS_OF_LAPLACE = 1_000


def require_at_most(name: str, value: object, most: int, advice: str = "") -> None:
    """Refuse a whole number above `most`. A value of any other type is left to its own check."""
    if isinstance(value, numbers.Integral) and int(value) > most:
        raise InputError(f"{name} may be at most {most:,}, not {int(value):,}. {advice}".strip())


def require_room(what: str, needed: float, advice: str, *, on_device: bool = False) -> None:
    """Refuse a job that needs more bytes than the host has, or the device if its arrays lie there.

    `what` is the job's description, a plural.
    """
    if needed > (available := memory.total_memory() if on_device else memory.host_memory()):
        amount = f"about {needed / 1e9:,.1f} GB" if needed < 1e15 else "over a million GB"
        raise InputError(
            f"{what} need {amount}, and this machine has {available / 1e9:,.1f} GB. {advice}"
        )


def require_options(given: Mapping[str, Any]) -> None:
    """Refuse keywords of `fit` that are too large for any data and any machine."""
    for name in MOST_OF_OPTION.keys() & given.keys():
        require_at_most(name, given[name], MOST_OF_OPTION[name])
    for name in MOST_COLUMNS.keys() & given.keys():
        require_at_most(f"The number of {name}", len(given[name]), MOST_COLUMNS[name])


def require_design(*, rows: int, coefficients: int) -> None:
    """Refuse a mean with too many coefficients, before its design matrix is built."""
    advice = "Leave out some covariates, or give a column with many labels to groups."
    require_at_most("The number of coefficients", coefficients, MOST_COEFFICIENTS, advice)
    needed = _COPIES_OF_THE_DESIGN * _NUMBER_BYTES * rows * coefficients
    require_room(f"{coefficients:,} coefficients at {rows:,} rows", needed, advice)


def require_posterior(
    *,
    method: str,
    chains: int,
    draws: int | None,
    parameters: int,
    coefficients: int,
    integrated: bool,
) -> None:
    """Refuse more posterior draws than the memory holds.

    Where the coefficients are `integrated` out, each draw keeps their square precision factor.
    """
    if method == "map":
        return
    if method == "mcmc":
        kept, copies = chains * (draws or _DRAWS_OF_A_CHAIN), _COPIES_OF_CHAINS
    else:
        kept, copies = draws or _DRAWS_OF_LAPLACE, _COPIES_OF_WEIGHTED_DRAWS
    width = _STATISTICS + parameters + coefficients + (coefficients**2 if integrated else 0)
    require_room(
        f"{kept:,} draws of {parameters:,} parameters and {coefficients:,} coefficients",
        copies * _NUMBER_BYTES * kept * width,
        "Ask for fewer draws or chains, leave out some covariates, or use method map.",
    )


def require_blocks(*, sites: int, block_size: int, neighbors: int) -> None:
    """Refuse blocks that take too long to factorise, or whose lists of neighbours do not fit."""
    block_size = min(int(block_size), sites)
    neighbors = min(int(neighbors), sites - block_size)
    advice = "Leave out block_size and neighbors; or, to condition on every site, use approx exact."
    require_at_most("neighbors", neighbors, MOST_NEIGHBORS, advice)
    blocks, system = -(-sites // block_size), block_size + neighbors
    what = f"{blocks:,} blocks of {block_size:,} sites with {neighbors:,} neighbors"
    largest_exact = (memory.total_memory() / (_COPIES_OF_A_SYSTEM * _NUMBER_BYTES)) ** 0.5
    operations, most = blocks * system**3 / 3, max(MOST_OPERATIONS, largest_exact**3 / 3)
    if operations > most:
        raise InputError(
            f"{what} take {operations:.1e} operations for each likelihood, and the limit on this "
            f"machine is {most:.1e}. Use a smaller block_size or fewer neighbors."
        )
    needed = _COPIES_OF_THE_LAYOUT * _NUMBER_BYTES * blocks * system
    require_room(what, needed, "Use fewer neighbors, or a larger block_size.")


def require_predictions(*, sites: int, draws: int | None = None) -> None:
    """Refuse more sites, or more joint `draws` at them, than the memory holds."""
    require_at_most("draws", draws, MOST_MAPS)
    maps = int(draws) if isinstance(draws, numbers.Integral) else 0
    needed = sites * (_PREDICTED_SITE_BYTES + _COPIES_OF_MAPS * _NUMBER_BYTES * maps)
    if maps:
        advice = "Ask for fewer draws or sites. For regional means and totals, use aggregate."
        require_room(f"{maps:,} draws at {sites:,} sites", needed, advice)
    else:
        require_room(f"Predictions at {sites:,} sites", needed, "Predict at them in parts.")


def require_aggregates(*, regions: int, draws: int) -> None:
    """Refuse more maps than an aggregate can use, or than the memory holds for every region."""
    require_at_most("draws", draws, MOST_AGGREGATED_MAPS)
    needed = _COPIES_OF_MAPS * _NUMBER_BYTES * regions * int(draws)
    require_room(f"{draws:,} draws in {regions:,} regions", needed, "Ask for fewer draws.")


def require_simulation(*, sites: int, draws: int, n_frequencies: int) -> None:
    """Refuse more simulated fields, sites or waves than the memory holds."""
    require_at_most("The number of sites", sites, MOST_SITES)
    require_at_most("draws", draws, MOST_MAPS)
    require_at_most("n_frequencies", n_frequencies, MOST_OF_OPTION["n_frequencies"])
    field = _COPIES_OF_MAPS * _NUMBER_BYTES * int(sites) + _WAVE_BYTES * int(n_frequencies)
    require_room(
        f"{draws:,} fields of {n_frequencies:,} waves at {sites:,} sites",
        _SIMULATED_SITE_BYTES * int(sites) + int(draws) * field,
        "Ask for fewer draws, sites or frequencies.",
    )
