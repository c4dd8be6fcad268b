"""Options that several models share."""

from typing import Any

from bigspatial_jax.base.errors import require_count
from bigspatial_jax.base.parts import (
    LENGTH,
    NAMES,
    Given,
    Kind,
    ModelPart,
    are_places,
    option,
    read_places,
)

_BASIS = Kind(Any, {"type": int, "metavar": "N"}, read_places)


class VaryOptions(ModelPart):
    """Of a model in which some parameters differ from place to place."""

    vary: tuple[str, ...] = option(
        NAMES,
        "what differs over space, or between regions",
        title="model",
        unclaimed="vary says what differs over space, so it needs regions or model varying.",
    )


class BasisOptions(ModelPart):
    """Of a model with basis functions. `basis` is a count, or a list of centres."""

    basis: Any = option(_BASIS, "basis functions of model varying or spectral", title="model")
    basis_width: float | None = option(LENGTH, "their width (default: by spacing)", title="model")

    def check(self, given: Given) -> None:
        if self.basis is not None and not are_places(self.basis):
            require_count("basis", self.basis, 0 if self.basis_width is None else 1)


class ReadingOptions(ModelPart):
    """Of a model whose covariance may read further columns, after a site's position."""

    vary_with: tuple[str, ...] = option(NAMES, "columns with which the covariance also changes")

    def requests(self, given: Given) -> dict[str, Any]:
        return {"vary_with": self.vary_with} if self.vary_with else {}
