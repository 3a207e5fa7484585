# Its parts change as those of a product do.
defaults:
  - product
  - _self_

_target_: torchhawkes.models.baselines.Sum
