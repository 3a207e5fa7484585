_target_: torchhawkes.models.adjacency.LowRank
rank: 5
