"""How a pass over the blocks is laid out on the hardware. No choice here changes a result."""

from dataclasses import dataclass

from bigspatial_jax.runtime.devices import device_count, on_cpu

# The lane-wise code is unrolled: it compiles for some seconds, and longer the larger the system.
_LANEWISE_MAX_SYSTEM = 40
_LANEWISE_MIN_BLOCKS, _OFTEN_MIN_BLOCKS = 2500, 100
_LANEWISE_ALWAYS = 4


@dataclass(frozen=True)
class Tuning:
    """Blocks a step (`lanes`), the factorisation (`lanewise` or LAPACK), and `devices` used."""

    lanes: int
    lanewise: bool
    devices: int

    @property
    def spare_devices(self) -> int:
        """Those among which whole passes can be shared, when the blocks are too few to be."""
        return device_count() if self.devices == 1 else 1


def choose_tuning(
    n_blocks: int,
    system: int,
    knots: int,
    *,
    once: bool = False,
    often: bool = False,
    devices: int | None = None,
    columns: int = 1,
    single: bool = False,
) -> Tuning:
    """Tune for `n_blocks` systems of `system` sites, on all the devices or on so many.

    A pass that is made `once` is tuned for compile time; one made very `often`, for speed.
    `columns` is the number of values at a site; `single` says that it is in float32.
    """
    devices = min(devices or device_count(), n_blocks)
    many = n_blocks >= (_OFTEN_MIN_BLOCKS if often else _LANEWISE_MIN_BLOCKS) and not once
    lanewise = system <= (_LANEWISE_MAX_SYSTEM if many else _LANEWISE_ALWAYS)
    entries = system * (system + knots)
    if not on_cpu():
        lanes = 2**24 // entries
    elif lanewise:
        # A step's matrices should stay in the second-level cache.
        lanes = min(512, max(16, 2 ** (2**14 // entries).bit_length() // 2) * (4 if single else 1))
        if knots:
            # Products with the knots' matrices are efficient only over a few hundred sites.
            lanes = max(lanes, 256 // system)
    else:
        # With many columns, adding up a Gram matrix for each block costs more than whitening it.
        lanes = max(1, 1024 // system) if columns > 2 * system else 1
    return Tuning(max(1, min(lanes, -(-n_blocks // devices))), lanewise, devices)
