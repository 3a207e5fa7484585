_target_: torchhawkes.losses.StratifiedLSE
seed: ${seed}
samples: 32768
rounds: 1
max_lag: 4096
tail: 1024
smoothing: 0.1
