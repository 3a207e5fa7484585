# The table names a kernel for each pair, by target and source, or null. Change one with
# kernel@kernel.across=gamma, or add one with +kernel@kernel.late=rayleigh.
defaults:
  - /kernel@own: exponential
  - /kernel@across: gaussian
  - _self_

_target_: torchhawkes.cli.models.kernel_by_pair
table: [[own, across], [across, own]]
