# Needs kernel.learn=false.
_target_: torchhawkes.trainers.DMD
step: null
learning_rate: 3.0
tracking: 0.01
