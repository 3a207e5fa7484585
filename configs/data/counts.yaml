# The arguments of read_counts.
defaults: [shared/dialect@_here_, _self_]

time: time
counts: count
type: null
sequence: null
unit: day
width: null
stop: null
missing: error
cumulative: null
type_names: null
