# For experiment=gru and experiment=transformer. Add other arguments of lightning.Trainer with a plus.
_target_: torchhawkes.trainers.lightning.neural.SequenceModule
learning_rate: 0.01
weight_decay: 0.1
averaging: 5.0
patience: 15
batch_size: 64
resume: null
max_epochs: 200
accelerator: auto
devices: 1
enable_progress_bar: true
