"""The options of the treed model."""

from typing import Any

from bigspatial_jax.base import Ability, InputError, Trait, Traits, all_but
from bigspatial_jax.base.parts import NAMES, SWITCH, Given, Kind, count, is_set, one_of, option
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.models.options import VaryOptions

BY_REGION = ("variance", "range", "nugget")
RANDOM_TREE_ONLY = ("tree_prior", "max_depth", "split_on", "min_sites", "min_knots")
_TREE, _PRIOR = Kind(Any, {"metavar": "CUTS"}), Kind(Any, {"metavar": "A,B|flat"})


class TreeOptions(VaryOptions):
    """`tree` is text or a nested list, and `tree_prior` is "flat" or the two numbers."""

    title, samplers = "model treed", ("gibbs",)

    tree: Any = option(_TREE, "where chains start: y=100, lat/20, 'x=20,60;y=100' or none")
    fixed_tree: bool = option(SWITCH, "keep that tree")
    leaves: str | None = option(one_of("separate", "joint"), "the likelihood (default separate)")
    tree_prior: Any = option(_PRIOR, "a split's chance is A(1+depth)^-B (default 0.6,2)")
    max_depth: int | None = option(count(0), "the most levels of splits (default 6)")
    split_on: tuple[str, ...] = option(NAMES, "the coordinates that may be split (default all)")
    min_sites: int | None = option(count(1), "the least sites in a region (default 30)")
    min_knots: int | None = option(count(0), "the least knots in a region (default 0)")

    @property
    def random_tree(self) -> bool:
        return not self.fixed_tree

    def found_first(self, given: Given) -> bool:
        """Whether the tree is to be found, and cannot be sampled along with the rest."""
        family = FamilyOptions(**{name: given[name] for name in FamilyOptions.declared()})
        return self.random_tree and bool(family.counts or given["groups"] or given["splines"])

    def check(self, given: Given) -> None:
        for name in set(self.vary) - set(BY_REGION):
            raise InputError(f"Only {', '.join(BY_REGION)} can vary between leaves, not {name!r}.")
        if "n_regions" in given["fix"] | given["priors"]:
            raise InputError("To set n_regions, use tree_prior, or give a tree and fixed_tree.")
        if given["sampler"] == "gibbs" and (given["groups"] or given["splines"]):
            raise InputError("sampler gibbs takes no groups or splines; use sampler auto.")
        if self.fixed_tree and self.tree is None:
            raise InputError("fixed_tree needs a tree, such as 'y=100' or 'lat/20'.")
        for name in (name for name in RANDOM_TREE_ONLY if self.fixed_tree and is_set(given[name])):
            raise InputError(f"{name} is for a random tree; leave out it or fixed_tree.")

    def traits(self, given: Given) -> Traits:
        offers = all_but(Ability.STATIONARY, Ability.COPIES, Ability.FLOAT32)
        gibbs = Ability.GAUSSIAN, Ability.ONE_FIELD
        if self.found_first(given):
            if given["min_knots"]:
                raise InputError("min_knots is for a Gaussian fit with no groups or splines.")
            needs = Ability.ONE_FIELD, Ability.FIXED_KNOTS
            yield Trait(
                "model treed", "model", offers, needs, "a tree of your own, with fixed_tree"
            )
        elif self.random_tree:
            offers -= {Ability.FIXED_PARAMETERS, Ability.FEW_PARAMETERS}
            nearest = "a tree of your own, with fixed_tree"
            yield Trait("model treed", "model", offers, (Ability.CHAINS, *gibbs), nearest)
            if self.min_knots:
                yield Trait("min_knots", needs=(Ability.FIXED_KNOTS,))
        else:
            yield Trait("a fixed tree", "model", offers)
            if given["sampler"] == "gibbs":
                wanted = *gibbs, Ability.FIXED_KNOTS
                yield Trait("sampler gibbs", needs=wanted, nearest="sampler auto")

    def requests(self, given: Given) -> Given:
        return {"longitudes": True, "often": self.random_tree}

    @classmethod
    def superseded(cls, base: Given, top: Given) -> set[str]:
        return {*RANDOM_TREE_ONLY} if top.get("fixed_tree") else set()
