# @package _global_
defaults:
  - bin_widths
  - override /data: karate
  - _self_

study: {widths: [20], paths: 1}
