# @package _global_
defaults:
  - /design: yang
  - _self_

replicates: ${by_profile:1,1,100}
experiment:
  name: yang_cases
  run: ${by_profile:[vecchia,collapsed,spectral],[vecchia,collapsed,spectral],null}
