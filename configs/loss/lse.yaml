_target_: torchhawkes.losses.LSE
