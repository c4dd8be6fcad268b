"""The prior of a tree (Chipman, George and McCulloch 1998; Konomi et al. 2014, section 3.2)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bigspatial_jax.models.treed.tree import Chart, Tree


class TreePrior(eqx.Module):
    """A node at depth d splits with chance a(1 + d)^−b, for `growth` (a, b), and never at the cap.

    Without `growth`, all shapes of tree weigh the same. A split's axis is uniform among those that
    `may_split`, and its cut is uniform across its node. All this is conditional on every region
    having `min_sites` sites and `min_knots` knots, which the likelihood checks, as it has them.
    """

    growth: tuple[float, float] | None = eqx.field(static=True)
    may_split: Bool[np.ndarray, " axes"]
    min_sites: int = eqx.field(static=True)
    min_knots: int = eqx.field(static=True)

    def log_density(self, tree: Tree, chart: Chart) -> Float[Array, ""]:
        """Up to a constant; −∞ if a cut lies outside its node."""
        splits, axis = tree.axis >= 0, jnp.maximum(tree.axis, 0)
        nodes = np.arange(len(axis))
        low, high = (corner[nodes, axis] for corner in tree.boxes(chart.low, chart.high))
        allowed = (low <= tree.cut) & (tree.cut < high) & jnp.asarray(self.may_split)[axis]
        rule = jnp.where(allowed, -jnp.log((high - low) * self.may_split.sum()), -jnp.inf)
        if self.growth is None:
            return jnp.sum(rule, where=splits)
        a, b = self.growth
        chance = np.where(tree.depths < tree.max_depth, a * (1.0 + tree.depths) ** -b, 0.0)
        stopping = jnp.sum(np.log1p(-chance), where=tree.region >= 0)
        return jnp.sum(rule + jnp.log(chance), where=splits) + stopping
