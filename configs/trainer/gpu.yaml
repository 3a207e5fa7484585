# Lightning on one GPU.
defaults: [lightning, _self_]

accelerator: gpu
