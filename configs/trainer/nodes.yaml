# Lightning on several machines. Start it on each, by torchrun or srun, with the same out.
defaults: [gpus, _self_]

num_nodes: 2
split: shards
