# @package _global_
replicates: ${by_profile:1,2,10}
data:
  source: yang_hills
  sites: ${by_profile:300,800,2000}
  held_out: ${by_profile:300,2000,2000}
covariance:
  smoothness: "1.5"
experiment:
  name: yang_expansion
  run: ${by_profile:[stationary,collapsed,spectral],null,null}
  columns:
    stationary: {}
    collapsed:
      covariance: {model: spectral}
      sampler: {sampler: collapsed, chains: 1}
    spectral:
      covariance: {model: spectral}
      sampler: &chains
        chains: ${by_profile:2,2,4}
        draws: ${by_profile:50,null,null}
        ess: ${by_profile:null,100,400}
    # What the evidence of nonstationarity looks like when there is none.
    spectral_on_plain:
      data: {source: yang_plain}
      covariance: {model: spectral}
      sampler: *chains
