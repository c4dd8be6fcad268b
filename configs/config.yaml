defaults:
  - schema
  - _self_
  - data: table
  - covariance: exponential
  - approximation: auto
  - sampler: mcmc
  - experiment: ???
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# Each job names its own folder under `out`, so Hydra makes none.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: .
  job:
    chdir: false
  help:
    app_name: bigspatial run
    template: |
      usage: bigspatial run experiment=NAME [profile=quick|standard|paper] [KEY=VALUE ...] [--multirun]

      Groups, chosen by GROUP=NAME:

      $APP_CONFIG_GROUPS
      Other keys: seed, replicates, device, workers, out. Add --cfg job to see an experiment's settings.
