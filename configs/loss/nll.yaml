_target_: torchhawkes.losses.NLL
