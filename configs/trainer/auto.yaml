# What fit does with a file when no trainer is named: it keeps only the excitation that the events show.
_target_: torchhawkes.trainers.Auto
seed: ${seed}
