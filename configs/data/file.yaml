# The arguments of read_events. With a path, any `simulate` section is ignored.
path: null
time: time
type: null
sequence: null
marks: []
unit: day
start: null
end: null
header: null
type_names: null
