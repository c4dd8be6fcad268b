"""The options that choose an approximation."""

import argparse
from typing import Any

from bigspatial_jax.base import Given, InputError, Kind, Part, parts, require_count
from bigspatial_jax.base.abilities import Ability, Trait, Traits, all_but

_BLOCKS: tuple[str, ...] = ("block_size", "neighbors")
UNUSED_BY_APPROX = dict.fromkeys(("pp", "mpp"), ("taper", *_BLOCKS)) | {"taper": _BLOCKS}
UNUSED_BY_APPROX["exact"] = ("knots", "knot_design", "knots_file", "max_knots", "taper", *_BLOCKS)
_APPROXIMATIONS = ("auto", "exact", "pp", "mpp", "fsa", "taper")
_DESIGNS = ("kmeans", "space-filling", "lattice", "close-pairs", "infill")
_DEFAULT_KNOTS, _DEFAULT_CAP = 256, 48


def _knots(text: str) -> int | str:
    try:
        return text if text == "random" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or 'random', not {text!r}") from None


_KNOTS = Kind(Any, {"type": _knots, "metavar": "N|random"}, parts.read_places)


class ApproximationOptions(Part):
    """`knots` is a count, "random", or a list of places."""

    title = config = "approximation"

    approx: str = parts.option(
        parts.one_of(*_APPROXIMATIONS), "default auto: from the number of sites", "auto"
    )
    knots: Any = parts.option(_KNOTS, "knots of the predictive process")
    max_knots: int | None = parts.option(
        parts.count(1), f"the cap on random knots (default {_DEFAULT_CAP})"
    )
    knot_design: str | None = parts.option(
        parts.one_of(*_DESIGNS), "where they go (default kmeans)"
    )
    knots_file: str | None = parts.option(
        parts.TEXT, "your own knots: a table of coordinates", metavar="FILE"
    )
    block_size: int | None = parts.option(parts.count(1), "sites in a block")
    neighbors: int | None = parts.option(parts.count(0), "earlier sites that condition a block")
    taper: float | None = parts.option(parts.LENGTH, "taper the residual instead; far slower")

    @property
    def random_knots(self) -> bool:
        return isinstance(self.knots, str) and self.knots == "random"

    @property
    def blocked(self) -> bool:
        """Whether the user has sized the blocks."""
        return (self.block_size, self.neighbors) != (None, None)

    @property
    def near_parent(self) -> bool:
        """Whether the approximation keeps about as much information as the exact process."""
        tiny_blocks = self.neighbors == 0 and (self.block_size or 10) < 10
        return not (tiny_blocks or self.approx in ("pp", "mpp") or self.taper is not None)

    def knot_count(self, n: int, default: int | None = None) -> int:
        """How many knots to place among n sites, or the cap on random ones; not the user's own."""
        if self.random_knots:
            return self.max_knots or _DEFAULT_CAP
        if self.knots is not None:
            return self.knots
        return min(n, default or _DEFAULT_KNOTS * (self.approx in ("pp", "mpp")))

    def traits(self, given: Given) -> Traits:
        lacks = [] if self.near_parent else [Ability.NEAR_PARENT]
        name = "blocks or neighbors" if self.blocked else f"approx {self.approx}"
        if self.blocked or self.approx in ("exact", "fsa"):
            lacks.append(Ability.KNOTS_ALONE)
        if self.taper is not None:
            name, lacks = "a taper", [*lacks, Ability.KNOTS_ALONE, Ability.NO_TAPER]
        yield Trait(name, "approximation", all_but(*lacks))
        if self.random_knots:
            needs = Ability.CHAINS, Ability.GAUSSIAN, Ability.ONE_FIELD
            offers = all_but(Ability.FIXED_KNOTS)
            yield Trait("random knots", "approximation", offers, needs, "a number of knots", True)

    def check(self, given: Given) -> None:
        if self.knots is not None and not parts.are_places(self.knots) and not self.random_knots:
            require_count("knots", self.knots, 1 if self.approx in ("pp", "mpp") else 0)
        for name in UNUSED_BY_APPROX.get(self.approx, ()):
            if given[name] is not None:
                other = "taper" if name == "taper" else "fsa"
                raise InputError(
                    f"approx {self.approx} has no {name}; use approx {other} to set it."
                )
        if self.approx == "taper" and self.taper is None:
            raise InputError("approx taper needs the taper's length; set taper.")
        if self.taper is not None and (self.approx == "fsa" or self.blocked):
            raise InputError(
                "The residual is either tapered or blocked; leave out taper or blocks."
            )
        if self.knots_file is not None and self.knots is not None:
            raise InputError("Give knots or knots_file, not both.")
        if self.knot_design is not None:
            if self.knots_file is not None or parts.are_places(self.knots):
                raise InputError("knot_design places a number of knots; your own need no design.")
            if self.random_knots:
                raise InputError("Random knots place themselves; leave out knot_design.")
        named = given["fix"] | given["priors"]
        if not self.random_knots and (self.max_knots is not None or "n_knots" in named):
            raise InputError("max_knots and n_knots are for random knots; set knots to random.")

    @classmethod
    def superseded(cls, base: Given, top: Given) -> set[str]:
        gone = {*UNUSED_BY_APPROX.get(top.get("approx", "auto"), ())}
        given = {key for key, value in top.items() if value is not None}
        if "knots" in top:
            gone.add("knots_file")
        if "knots_file" in top or parts.are_places(top.get("knots")):
            gone |= {"knots", "knot_design"}
        if isinstance(top.get("knots"), str):
            gone.add("knot_design")
        elif given & {"knots", "knots_file"} or top.get("approx") == "exact":
            gone |= {"max_knots", "priors.n_knots"}
        if "taper" in given:
            gone |= {"approx", *_BLOCKS}
        elif top.get("approx") == "fsa" or given & {*_BLOCKS}:
            gone |= {"taper", *["approx"] * (base.get("approx") == "taper")}
        return gone
