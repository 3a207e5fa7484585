# Change a part with baseline@baseline.second=latent, or add one with +baseline@baseline.third=periodic.
defaults:
  - /baseline@first: periodic
  - /baseline@second: smooth
  - _self_

_target_: torchhawkes.models.baselines.Product
