# @package _global_
defaults:
  - override /data: konomi_regions
  - override /covariance: konomi_tree

sampler:
  chains: 2
  draws: ${by_profile:50,null,null}
  ess: ${by_profile:null,100,200}
experiment:
  name: konomi_regions
  run: ${by_profile:[from_one,from_many],[from_one,from_many,stationary_data,full_flat,full_treed,pp121_flat,fsa121_flat,pp400_treed,fsa400_treed],null}
  columns:
    # These three are not in the paper. They use the joint likelihood.
    from_one:
      covariance: {tree: none, leaves: joint}
    from_many:
      covariance: {tree: x/4;y/3, leaves: joint}
    stationary_data:
      covariance: {leaves: joint}
      data: {source: konomi_stationary}
    full_flat:
      covariance: &flat {leaves: separate, tree_prior: flat}
      # At these short ranges, 24 neighbours are all but exact, and thirty times faster.
      approximation: &full
        approx: ${by_profile:fsa,fsa,exact}
        block_size: 8
        neighbors: 24
    full_treed:
      covariance: &treed {leaves: separate}
      approximation: *full
    pp121_flat:
      covariance: *flat
      approximation: {approx: pp, knots: 121, knot_design: lattice}
      # The number of regions changes slowly in these, so `standard` gives each a length.
      sampler:
        draws: ${by_profile:50,10000,null}
    fsa121_flat:
      covariance: *flat
      approximation: {approx: fsa, knots: 121, knot_design: lattice, block_size: 80, neighbors: 0}
      sampler:
        draws: ${by_profile:50,2500,null}
    pp400_flat:
      covariance: *flat
      approximation: &pp400 {approx: pp, knots: 400, knot_design: lattice}
    fsa400_flat:
      covariance: *flat
      approximation: &fsa400
        {approx: fsa, knots: 400, knot_design: lattice, block_size: 80, neighbors: 0}
    pp400_treed:
      covariance: *treed
      approximation: *pp400
      sampler:
        draws: ${by_profile:50,2500,null}
    fsa400_treed:
      covariance: *treed
      approximation: *fsa400
