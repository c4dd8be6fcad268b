# @package _global_
defaults:
  - /design: katzfuss
  - _self_

covariance:
  priors:
    variance: LogNormal(-2.538, 1)
    range: LogNormal(3.6566, 0.25)
  fix: {nugget: 0.004}
experiment:
  name: katzfuss_sim1
  run: ${by_profile:[random_npc,fixed8_spc],null,null}
  columns:
    # With a knot at every site, nothing is left to taper.
    full_spc:
      approximation: &exact {approx: exact}
      sampler: &chains
        method: ${by_profile:laplace,mcmc,mcmc}
    full_npc:
      approximation: *exact
      sampler: *chains
      covariance: ${experiment.columns.fixed8_npc.covariance}
    # The paper's own form of that model: as many knots as sites, which puts one at each.
    knots275_spc:
      approximation: {knots: 275, knot_design: kmeans}
      sampler: *chains
