defaults:
  - shared/command@_global_
  - _self_
  - data: example
  - kernel: exponential
  - baseline: constant
  - adjacency: dense
  - loss: nll
  - trainer: lbfgs
  - model: hawkes
  - override hydra/job_logging: none

device: auto  # cpu, cuda or cuda:1. With auto, a large comparison takes a GPU if there is one

# The kernels to compare. Set one to null to leave it out, or add one of your own with +families.
families:
  exponential: {_target_: torchhawkes.kernels.Exponential}
  two_exponentials: {_target_: torchhawkes.kernels.Exponential, components: 2}
  power_law: {_target_: torchhawkes.kernels.PowerLaw}
  gamma: {_target_: torchhawkes.kernels.Gamma}
  gaussian: {_target_: torchhawkes.kernels.Gaussian}

criterion: null  # bic, aic or held_out. Null chooses as th.select does
held_out: null  # the share, for criterion=held_out
report: true  # report.html and the verdict, for the chosen family

cells: {size: null, x: longitude, y: latitude}
censor: {width: null, share: 1.0}

hydra:
  job: {name: compare}
  help:
    template: |
      usage: torchhawkes compare data.path=events.csv [group=option ...] [key=value ...]

      Fits each of the families of kernel by maximum likelihood, and keeps the simplest that the
      events cannot tell from the best. It reads data, baseline and model as fit does.

      Keys:
      $CONFIG
