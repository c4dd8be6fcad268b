# @package _global_
defaults:
  - override /data: airs_co2

# The chains of one fit share the cores.
workers: 1
covariance:
  harmonics: ${by_profile:3,12,12}
sampler:
  chains: 2
  draws: ${by_profile:25,25,2500}
experiment:
  name: konomi_global
  run: ${by_profile:[stationary,tree],[stationary,bands_isotropic,bands,tree],null}
  columns:
    # One fixed region is the stationary model. With 169 coefficients, Gibbs is its fastest sampler.
    stationary:
      covariance: {model: treed, tree: none, fixed_tree: true, leaves: joint}
      sampler: {sampler: gibbs}
    bands_isotropic:
      covariance: {model: treed, tree: lat/20, fixed_tree: true, leaves: joint, isotropic: true}
    bands:
      covariance: {model: treed, tree: lat/20, fixed_tree: true, leaves: joint}
    tree:
      covariance: &tree
        model: treed
        leaves: joint
        max_depth: 7
        min_sites: ${by_profile:100,300,300}
    tree_by_latitude:
      covariance:
        <<: *tree
        split_on: [lat]
