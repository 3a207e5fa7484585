# The layout of Criteo's conversion logs: two times in seconds, eight numbers and nine categories.
defaults: [clicks, _self_]

header: false
binned: [2, 3, 4, 5, 6, 7, 8, 9]
