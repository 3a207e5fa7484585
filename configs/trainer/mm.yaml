_target_: torchhawkes.trainers.MM
max_iterations: 5000
tolerance: null
accelerate: true
progress: true
