# @package _global_
defaults:
  - override /data: konomi_regions
  - override /covariance: konomi

replicates: ${by_profile:1,2,1}
covariance:
  tree: y=100
  fixed_tree: true
sampler:
  method: ${by_profile:laplace,laplace,mcmc}
experiment:
  name: konomi_table1
  run: ${by_profile:[full,separate_pp],null,null}
  columns:
    full:
      covariance: &joint {leaves: joint}
      approximation: {approx: exact}
    # 200 knots and 20 blocks in each region.
    separate_fsa:
      covariance: &separate {leaves: separate}
      approximation: &fsa
        approx: fsa
        knots: ${by_profile:121,400,400}
        knot_design: lattice
        block_size: 50
        neighbors: 0
    joint_fsa:
      covariance: *joint
      approximation: *fsa
    separate_pp:
      covariance: *separate
      approximation:
        approx: pp
        knots: ${by_profile:121,400,400}
        knot_design: lattice
    isotropic:
      covariance:
        leaves: separate
        isotropic: true
        priors: {range: "LogNormal(1.7, 0.5)"}
      approximation: *fsa
