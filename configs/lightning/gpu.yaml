# One GPU. Give this after your own config: --config my.yaml --config configs/lightning/gpu.yaml
trainer: {accelerator: gpu, devices: 1}
