# @package _global_
defaults:
  - five_types
  - _self_

study: {name: steps, steps: [0.01, 0.05, 0.1, 0.5, 1.0], paths: 10}
