# The arguments of read_events. With a path, any `simulate` section is ignored.
defaults: [shared/dialect@_here_, _self_]

time: time
type: null
sequence: null
marks: []
categories: []  # columns of labels
unit: day
start: null
end: null
type_names: null
windows: null  # a table of each sequence's start and end
num_sequences: null  # if some have no row
cut: false  # leave out the rows after end
resolution: null  # the tick to which times are rounded. Null finds it, and 0 says that they are exact
rounding: null  # down, unless nearest or up
