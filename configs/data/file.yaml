# The arguments of read_events. With a path, any `simulate` section is ignored.
defaults: [shared/dialect@_here_, _self_]

time: time
type: null
sequence: null
marks: []
unit: day
start: null
end: null
type_names: null
resolution: null  # the tick to which times are rounded, for trainer=mcem
rounding: null  # down, unless nearest or up
