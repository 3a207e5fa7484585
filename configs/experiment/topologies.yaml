# @package _global_
study:
  name: topologies
  topologies: [complete, star, biregular, ring, chord, tree, chain]
  workers: 24
  samples: 2000
  size: 50
  tolerance: 1.0e-6
