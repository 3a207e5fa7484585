# @package _global_
# Runs side by side on this machine.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher: {n_jobs: -1}
