# @package _global_
defaults:
  - override /data: banerjee_regions
  - override /covariance: banerjee_regions

# The paper kept 2,000 draws from each of three chains.
sampler:
  method: ${by_profile:laplace,laplace,mcmc}
  chains: 3
  draws: ${by_profile:null,null,2000}
replicates: ${by_profile:1,1,1}
experiment:
  name: banerjee_table4
  run: ${by_profile:[pp_144],[pp_144,pp_256,mpp_144,fsa_144],null}
  columns:
    pp_144: {approximation: {approx: pp, knots: 144, knot_design: lattice}}
    pp_256: {approximation: {approx: pp, knots: 256, knot_design: lattice}}
    pp_529: {approximation: {approx: pp, knots: 529, knot_design: lattice}}
    mpp_144: {approximation: {approx: mpp, knots: 144, knot_design: lattice}}
    mpp_256: {approximation: {approx: mpp, knots: 256, knot_design: lattice}}
    mpp_529: {approximation: {approx: mpp, knots: 529, knot_design: lattice}}
    fsa_144: {approximation: {approx: fsa, knots: 144, knot_design: lattice, block_size: 32, neighbors: 64}}
