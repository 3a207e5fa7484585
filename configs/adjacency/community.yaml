_target_: torchhawkes.models.adjacency.Community
groups: ${oc.select:groups,5}
prior_shape: 0.5
