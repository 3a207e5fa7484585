# @package _global_
# NetCodec on planted groups. Compare with trainer=mm adjacency=dense.
defaults:
  - override /data: core_group
  - override /adjacency: community
  - override /trainer: variational

groups: ${data.simulate.truth.groups}
