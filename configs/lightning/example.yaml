# torchhawkes lightning fit --config configs/lightning/example.yaml
# Add --data.path events.csv to fit a file in place of the simulation.
model:
  kernel:
    class_path: torchhawkes.kernels.Exponential
  loss:
    class_path: torchhawkes.losses.StratifiedLSE
data:
  simulate_end: 50000
  truth:
    class_path: torchhawkes.Hawkes
    init_args:
      num_types: 2
      kernel:
        class_path: torchhawkes.kernels.Exponential
        init_args: {decay: 2.0}
      baseline: [0.5, 0.3]
      adjacency: [[0.3, 0.1], [0.4, 0.2]]
trainer:
  default_root_dir: runs
