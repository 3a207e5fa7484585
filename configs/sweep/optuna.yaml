# @package _global_
# A search for the lowest held-out NLL: "penalty.l1=tag(log,interval(1e-5,0.1))" kernel=a,b
defaults:
  - override /hydra/sweeper: optuna

held_out: 0.2

hydra:
  sweeper:
    direction: minimize
    study_name: torchhawkes
    n_trials: 20  # in all, with those that a storage holds
    n_jobs: 1
    sampler: {seed: 0}
