# @package _global_
defaults:
  - gru
  - _self_

encoder:
  _target_: torchhawkes.nn.StateSpace
  hidden_size: 32
  layers: 2
  dropout: 0.1
