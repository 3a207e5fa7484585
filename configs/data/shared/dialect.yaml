# What a file may leave in doubt. The other data configs include this one.
path: null
where: null
header: null
separator: null
encoding: null
decimal: null
sheet: null
dayfirst: null
timezone: null
format: null
epoch: null
skip: null
footer: null
widths: null
rows: null
yearfirst: null
year: null
