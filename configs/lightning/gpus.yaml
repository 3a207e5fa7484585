# All the GPUs of one machine. Give this after your own config.
trainer: {accelerator: gpu, devices: auto, strategy: ddp}
