# The arguments of read_clicks. With no path, a campaign is simulated, in days.
defaults: [shared/dialect@_here_, _self_]

time: 0
conversion: 1
features: null
numeric: []
binned: []
unit: second
start: null
end: null
cut: false
bits: 22
simulate: {end: 14.0, rate: 5000.0}
