# @package _global_
defaults:
  - override /data: cleveland_soil

sampler:
  method: ${by_profile:laplace,laplace,mcmc}
experiment:
  name: katzfuss_soil
  run: ${by_profile:[stationary,varying],null,null}
  columns:
    # This package's defaults, for comparison.
    stationary: {}
    varying: {covariance: {model: varying}}
    fixed64_spc:
      covariance: &spc
        smoothness: estimate
        priors: &priors
          smoothness: Uniform(0.05, 2)
          angle: Uniform(0, 90)
          range_1: LogNormal(-1.2, 1)
          range_2: LogNormal(-1.2, 1)
      # Independent blocks take the place of the paper's taper.
      approximation: &fixed64
        knots: 64
        knot_design: lattice
        block_size: ${by_profile:32,32,128}
        neighbors: 0
    fixed144_spc:
      covariance: *spc
      approximation: &fixed144 {<<: *fixed64, knots: 144}
    # The paper's taper, with its 150 non-zeros a row.
    fixed64_spc_taper:
      covariance: *spc
      approximation:
        knots: 64
        knot_design: lattice
        taper: ${by_profile:0.3,0.23,0.135}
    fixed64_npc:
      covariance: &npc
        <<: *spc
        model: varying
        vary: [variance, range_1, range_2, angle, smoothness]
        basis: 25
        basis_width: 0.55
        fix:
          variance_spread: 0.5
          range_1_spread: 0.125
          range_2_spread: 0.125
          angle_spread: 0.25
          smoothness_spread: 0.25
      approximation: *fixed64
    fixed144_npc: {covariance: *npc, approximation: *fixed144}
    random_spc:
      covariance:
        <<: *spc
        priors: &count {<<: *priors, n_knots: Poisson(1)}
      approximation: &random
        <<: *fixed64
        knots: random
        knot_design: null
        max_knots: ${by_profile:32,96,256}
      sampler: &chains
        method: mcmc
        chains: ${by_profile:1,1,4}
        draws: ${by_profile:25,100,1000}
    random_npc:
      covariance: {<<: *npc, priors: *count}
      approximation: *random
      sampler: *chains
