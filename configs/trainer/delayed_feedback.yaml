_target_: torchhawkes.trainers.DelayedFeedback
regularization: 1.0
max_iterations: 1000
tolerance: 0.01
progress: true
