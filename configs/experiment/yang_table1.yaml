# @package _global_
defaults:
  - /design: yang
  - _self_

replicates: ${by_profile:1,5,1}
experiment:
  name: yang_table1
  columns:
    collapsed:
      sampler:
        draws: ${by_profile:200,4000,4000}
