# @package _global_
defaults:
  - override /data: banerjee_stationary
  - override /covariance: banerjee

# The paper kept 4,000 draws from each of three chains.
sampler:
  chains: ${by_profile:4,4,3}
  draws: ${by_profile:200,null,4000}
  # With few sites the predictive process has several modes, and going over to NUTS takes long.
  sampler: ${by_profile:independence,null,null}
replicates: ${by_profile:2,1,1}
experiment:
  name: banerjee_table2
  run: ${by_profile:[pp_144],null,null}
  columns:
    pp_144: {approximation: {approx: pp, knots: 144, knot_design: close-pairs}}
    pp_256: {approximation: {approx: pp, knots: 256, knot_design: close-pairs}}
    pp_529: {approximation: {approx: pp, knots: 529, knot_design: close-pairs}}
