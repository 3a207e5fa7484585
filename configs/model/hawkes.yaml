# Starting values. Null leaves one to the data.
_target_: torchhawkes.cli.models.hawkes
baseline: null
adjacency: null
mask: null
link: null
impact: null
space: null
