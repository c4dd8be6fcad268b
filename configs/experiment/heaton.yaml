# @package _global_
defaults:
  - override /data: heaton_simulated

# These fits are large enough to use every core by themselves.
workers: ${by_profile:null,1,1}
experiment:
  name: heaton
  run: ${by_profile:[satellite,simulated,simulated_true_model],null,null}
  columns:
    satellite:
      data: {dataset: heaton_satellite, covariates: [lon, lat]}
    # The same data under other clouds: the mask turned by 180°, and mirrored along each axis.
    satellite_turned:
      data: &turned {dataset: heaton_satellite, covariates: [lon, lat], flip: [lon, lat]}
    satellite_east_west:
      data: {<<: *turned, flip: [lon]}
    satellite_north_south:
      data: {<<: *turned, flip: [lat]}
    simulated:
      # Chains can stall on this long variance-range ridge, and starting again is slow at this size.
      sampler:
        method: ${by_profile:laplace,laplace,mcmc}
    # Kriging with the parameters that made the data, which no method can expect to beat.
    simulated_true_model:
      covariance:
        isotropic: true
        fix: {variance: 16.40771, range: 1.3333333, nugget: 0.05, intercept: 44.49105}
    satellite_varying:
      data: {dataset: heaton_satellite, covariates: [lon, lat]}
      covariance: {model: varying}
      sampler: &laplace {method: laplace}
    # These data are stationary, so this shows what the varying model costs when it is not needed.
    simulated_varying:
      covariance: {model: varying}
      sampler: *laplace
