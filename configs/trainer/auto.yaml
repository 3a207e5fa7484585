# The default. It chooses a trainer, and with the likelihood keeps only the excitation that the events show.
_target_: torchhawkes.trainers.Auto
seed: ${seed}
progress: true
