# A table of the allowed edges, with the names of their types. edges.csv of a fit is one.
_target_: torchhawkes.cli.models.sparse
path: null
source: source
target: target
