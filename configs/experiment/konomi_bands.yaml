# @package _global_
defaults:
  - override /data: airs_co2

covariance:
  isotropic: true
sampler:
  method: ${by_profile:map,map,mcmc}
experiment:
  name: konomi_bands
  columns:
    # With some 4,000 rows in a band, 64 neighbours are all but exact.
    full:
      approximation:
        approx: ${by_profile:fsa,fsa,exact}
        block_size: 32
        neighbors: 64
    # The paper has 250 knots and 60 blocks in each band.
    fsa:
      approximation:
        approx: fsa
        knots: &knots ${by_profile:25,250,250}
        block_size: 64
        neighbors: 0
    pp:
      approximation: {approx: pp, knots: *knots}
