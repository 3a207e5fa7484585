# Lightning on all the GPUs of one machine.
defaults: [gpu, _self_]

devices: auto
strategy: ddp
