# @package _global_
defaults:
  - override /data: konomi_regions
  - override /covariance: konomi_tree

sampler:
  chains: 2
  draws: ${by_profile:50,null,null}
  ess: ${by_profile:null,100,200}
experiment:
  name: konomi_table2
  run: ${by_profile:[full_correct,default],null,null}
  columns:
    full_correct:
      covariance: {tree: y=100, fixed_tree: true, leaves: joint}
      # At these short ranges, 24 neighbours are all but exact, and thirty times faster.
      approximation: &full
        approx: ${by_profile:fsa,fsa,exact}
        block_size: 8
        neighbors: 24
      sampler: &fixed
        method: ${by_profile:map,map,mcmc}
    btgp:
      covariance: &separate {leaves: separate}
      approximation: *full
    # The joint likelihood, with the package's default approximation.
    default:
      covariance: {leaves: joint}
    fsa_wrong:
      covariance: {tree: y/3, fixed_tree: true, leaves: separate}
      approximation: &fsa
        approx: fsa
        knots: ${by_profile:121,400,400}
        knot_design: lattice
        block_size: 80
        neighbors: 0
      sampler: *fixed
    fsa_tree:
      covariance: *separate
      approximation: *fsa
