# @package _global_
defaults:
  - bin_widths
  - _self_

study: {widths: [10], shares: [0.2, 0.4, 0.6, 0.8, 1.0]}
