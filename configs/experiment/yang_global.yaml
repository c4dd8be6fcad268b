# @package _global_
defaults:
  - override /data: airs_co2

# The times are of one fit on all the cores.
workers: 1
replicates: ${by_profile:1,1,3}
data:
  # The paper's 173,405 rows, of which it holds out a twentieth.
  sites: ${by_profile:4000,170000,null}
  held_out: ${by_profile:500,8670,8670}
experiment:
  name: yang_global
  run: ${by_profile:[collapsed_92,vecchia],[collapsed_92,collapsed_364,collapsed_591,vecchia,NNGP,FRK],null}
  columns:
    collapsed_92:
      covariance: &expanded {model: spectral, basis: 92, basis_kind: bisquare}
      sampler: &collapsed
        sampler: collapsed
        chains: 1
        draws: ${by_profile:100,4000,4000}
        n_frequencies: ${by_profile:256,256,1000}
    collapsed_364:
      covariance: {<<: *expanded, basis: 364}
      sampler: &shorter
        <<: *collapsed
        draws: ${by_profile:100,50,4000}
    collapsed_591:
      covariance: {<<: *expanded, basis: 591}
      sampler: *shorter
    vecchia:
      approximation: {approx: fsa, block_size: 1, neighbors: 15}
      sampler: {method: map}
    NNGP:
      covariance: {isotropic: true}
      approximation: {approx: fsa, block_size: 1, neighbors: 15}
      sampler:
        method: ${by_profile:laplace,laplace,mcmc}
    FRK:
      covariance: {<<: *expanded, basis: 591}
    spectral_92:
      covariance: *expanded
      sampler: {method: laplace}
