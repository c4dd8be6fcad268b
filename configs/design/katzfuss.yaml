# @package _global_
# What the three simulations of Katzfuss (2013) share. The priors are those of the last two.
data: {coords: [s], response: z}
# The paper's log σ and log γ have prior variance 0.25, and our range is √(γ/2).
covariance:
  smoothness: estimate
  priors:
    variance: LogNormal(2.1972, 1)
    range: LogNormal(2.8519, 0.25)
    smoothness: Uniform(0.05, 2)
  fix: {nugget: 0.45}
approximation:
  taper: 6.5
sampler:
  sampler: hmc
  chains: ${by_profile:1,2,4}
  draws: ${by_profile:50,null,null}
  ess: ${by_profile:null,100,200}
replicates: ${by_profile:1,5,100}
experiment:
  run: ${by_profile:[random_npc,fixed8_spc],null,null}
  columns:
    fixed8_spc:
      approximation: &fixed8
        knots: [-10, 66, 142, 218, 294, 370, 446, 522]
    fixed14_spc:
      approximation: &fixed14
        knots: [-4, 36, 76, 116, 156, 196, 236, 276, 316, 356, 396, 436, 476, 516]
    random_spc:
      approximation: &random {knots: random, max_knots: 24}
      covariance:
        priors: &count {n_knots: Poisson(1)}
    fixed8_npc:
      approximation: *fixed8
      # Weights have an sd of 0.25 on log σ, on log γ, and on the probit of the smoothness.
      covariance: &npc
        model: varying
        vary: [variance, range, smoothness]
        basis: [64, 192, 320, 448]
        basis_width: 74
        fix: {variance_spread: 0.5, range_spread: 0.125, smoothness_spread: 0.25}
    fixed14_npc: {approximation: *fixed14, covariance: *npc}
    random_npc:
      approximation: *random
      covariance:
        <<: *npc
        priors: *count
