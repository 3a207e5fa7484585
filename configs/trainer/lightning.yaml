# Add any other argument of lightning.Trainer with a plus: +trainer.max_time=00:01:00:00
defaults:
  - override /loss@_global_.loss: stratified_lse

_target_: torchhawkes.trainers.Lightning
learning_rate: null  # a number asks for Adam, in place of Newton's steps
halvings: 4
tolerance: 5.0e-4
batch_size: 64
steps_per_epoch: 100
seed: ${seed}
resume: null
max_epochs: 200
accelerator: auto
devices: 1
enable_progress_bar: true
split: samples  # or shards, with several ranks
timeout: 300
validation: null  # a share of the data to hold out, and score after each epoch
optimizer: null  # such as {_target_: torch.optim.SGD, _partial_: true, lr: 0.1}
lr_scheduler: null  # likewise
