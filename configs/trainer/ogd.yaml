# Needs kernel.learn=false.
_target_: torchhawkes.trainers.OGD
step: null
learning_rate: 3.0
