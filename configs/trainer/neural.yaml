# For experiment=gru, state_space or transformer. Add other arguments of lightning.Trainer with a plus.
_target_: torchhawkes.trainers.lightning.neural.SequenceModule
learning_rate: 0.01
weight_decay: 0.1
averaging: 5.0
patience: 15
batch_size: 64
chunk: null  # events of each span in a step. By default 64, if a sequence has over 2,048
optimizer: null  # in place of AdamW, as for trainer=lightning
lr_scheduler: null
resume: null
max_epochs: 200
accelerator: auto
devices: 1
enable_progress_bar: true
