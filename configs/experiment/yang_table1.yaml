# @package _global_
defaults:
  - /design: yang
  - _self_

replicates: ${by_profile:1,5,100}
experiment:
  name: yang_table1
  run: ${by_profile:[vecchia,collapsed,collapsed_known_noise,spectral],null,null}
  columns:
    collapsed:
      sampler:
        draws: ${by_profile:200,4000,4000}
    # These two differ by their names: the paper's prior on the noise, and its true value.
    collapsed_half_t: ${experiment.columns.collapsed}
    collapsed_known_noise: ${experiment.columns.collapsed}
