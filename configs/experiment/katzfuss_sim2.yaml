# @package _global_
defaults:
  - /design: katzfuss
  - _self_

experiment:
  name: katzfuss_sim2
  columns:
    true_model: {}
    # In place of the taper: independent blocks with as many non-zeros, then blocks with neighbours.
    fixed14_npc_blocks:
      covariance: ${experiment.columns.fixed14_npc.covariance}
      approximation: &blocks
        knots: ${experiment.columns.fixed14_npc.approximation.knots}
        taper: null
        block_size: 9
        neighbors: 0
    fixed14_npc_neighbors:
      covariance: ${experiment.columns.fixed14_npc.covariance}
      approximation: {<<: *blocks, neighbors: 9}
