# @package _global_
defaults:
  - gru
  - _self_

encoder:
  _target_: torchhawkes.nn.StateSpace
  hidden_size: 64
  layers: 2
  dropout: 0.1

trainer:
  weight_decay: 0.1
