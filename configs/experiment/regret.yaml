# @package _global_
defaults:
  - five_types
  - _self_

data:
  simulate: {end: 1.0e5}

study: {name: regret, chunks: 100}
