# @package _global_
# One Slurm job for each run. Add hydra/launcher=submitit_local to try it on this machine.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 240
    cpus_per_task: 4
    mem_gb: 16
    gpus_per_node: 0
