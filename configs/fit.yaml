defaults:
  - _self_
  - data: example
  - model: hawkes
  - kernel: exponential
  - loss: stratified_lse
  - trainer: lightning
  - experiment: null
  - override hydra/job_logging: none

out: runs/${now:%Y-%m-%d_%H-%M-%S}  # in a sweep, each run gets a numbered folder in here
overwrite: false
seed: 0

hydra:
  output_subdir: null
  job: {name: fit, chdir: false}
  run: {dir: "${out}"}
  sweep: {dir: "${out}", subdir: "${hydra.job.num}"}
  help:
    template: |
      usage: torchhawkes fit [-m] [group=option ...] [key=value ...]

      Fits a model to data.path, or else to simulated events. -m sweeps over a,b,c lists.

      Groups:
      $APP_CONFIG_GROUPS
      Keys:
      $CONFIG
