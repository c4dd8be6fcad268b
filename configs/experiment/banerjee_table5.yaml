# @package _global_
defaults:
  - override /data: bcef

# The times are of one fit on all the cores.
workers: 1
covariance:
  varying_coefficients: [ptc]
  isotropic: true
  smoothness: estimate
  priors:
    smoothness: Uniform(0.1, 2)
# The paper kept 4,000 draws from each of three chains.
sampler:
  method: ${by_profile:map,laplace,mcmc}
  chains: ${by_profile:4,4,3}
  draws: ${by_profile:null,null,4000}
experiment:
  name: banerjee_table5
  run: ${by_profile:[pp_64],null,null}
  columns:
    pp_64: {approximation: {approx: pp, knots: 64}}
    pp_144:
      approximation: {approx: pp, knots: 144}
      sampler:
        method: ${by_profile:map,mcmc,mcmc}
        draws: ${by_profile:null,250,4000}
    pp_256: {approximation: {approx: pp, knots: 256}}
    default: {}
