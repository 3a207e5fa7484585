# @package _global_
# NetCodec on a catalogue, data.path, with cells of 2° as types. It draws groups.png.
defaults:
  - override /data: file
  - override /adjacency: community
  - override /trainer: variational

groups: 10
cells: {size: 2.0}
adjacency: {prior_shape: 0.01}  # most cells belong to no group
