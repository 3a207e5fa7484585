# Several machines, each started by torchrun or srun. Give this after your own config.
trainer: {accelerator: gpu, devices: auto, strategy: ddp, num_nodes: 2}
data: {split: shards}
