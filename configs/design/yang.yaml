# @package _global_
# Yang and Bradley, section 4: a line of 1,000 sites, and a trend that leaves out x2.
data:
  coords: [s]
  covariates: [x1, x3, x4, x5]
experiment:
  columns:
    vecchia:
      approximation: &vecchia {approx: fsa, block_size: 1, neighbors: 15}
      sampler: &valid
        method: ${by_profile:map,map,mcmc}
    # The response NNGP has Vecchia's likelihood, and a whole posterior.
    NNGP:
      approximation: *vecchia
      sampler:
        method: ${by_profile:laplace,laplace,mcmc}
    collapsed:
      # The width is 1.5 times the median distance between sites.
      covariance: &expanded {model: spectral, basis: 20, basis_kind: exponential, basis_width: 439.5}
      sampler:
        sampler: collapsed
        chains: 1
        draws: ${by_profile:200,400,4000}
        n_frequencies: ${by_profile:256,256,1000}
    spectral:
      covariance: *expanded
      approximation: {approx: fsa, block_size: 8, neighbors: 24}
      sampler: *valid
