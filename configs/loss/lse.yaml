_target_: torchhawkes.losses.LSE
method: auto
tolerance: null
