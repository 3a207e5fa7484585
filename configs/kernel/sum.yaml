# Change a part with kernel@kernel.second=gamma, or add one with +kernel@kernel.third=rayleigh.
defaults:
  - /kernel@first: exponential
  - /kernel@second: gaussian
  - _self_

_target_: torchhawkes.cli.models.kernel_sum
