"""Options that several models share."""

from typing import Any

from bigspatial_jax.base import Given, Kind, ModelPart, parts, require_count

_BASIS = Kind(Any, {"type": int, "metavar": "N"}, parts.read_places)


class VaryOptions(ModelPart):
    """Of a model in which some parameters differ from place to place."""

    vary: tuple[str, ...] = parts.option(
        parts.NAMES,
        "what differs over space, or between regions",
        title="model",
        unclaimed="vary says what differs over space, so it needs regions or model varying.",
    )


class BasisOptions(ModelPart):
    """Of a model with basis functions. `basis` is a count, or a list of centres."""

    basis: Any = parts.option(_BASIS, "basis functions of model varying or spectral", title="model")
    basis_width: float | None = parts.option(
        parts.LENGTH, "their width (default: by spacing)", title="model"
    )

    def check(self, given: Given) -> None:
        if self.basis is not None and not parts.are_places(self.basis):
            require_count("basis", self.basis, 0 if self.basis_width is None else 1)


class ReadingOptions(ModelPart):
    """Of a model whose covariance may read further columns, after a site's position."""

    vary_with: tuple[str, ...] = parts.option(
        parts.NAMES, "columns with which the covariance also changes"
    )

    def requests(self, given: Given) -> Given:
        return {"vary_with": self.vary_with} if self.vary_with else {}
