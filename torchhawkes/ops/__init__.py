"""Fused sums over pairs of events.

Each is registered under ``torch.ops.torchhawkes``, with its backward pass as an op of its own,
and has three implementations: ``reference`` (plain torch), ``cpu`` (numba) and ``gpu`` (Triton).
The ops check the shapes of their arguments, and trust the indices that ``Events`` has checked.
"""

from torchhawkes.ops.backends import backend_name
from torchhawkes.ops.curvature import exp_states, outer_sums
from torchhawkes.ops.draw import (
    Allotment,
    Drawn,
    Listed,
    PairIndex,
    Slices,
    allocate,
    draw_allotted,
    draw_pairs,
    list_terms,
    stratum_moments,
    uniform,
)
from torchhawkes.ops.edges import ByType, Edges, edge_scan
from torchhawkes.ops.formulas import Formula, formula
from torchhawkes.ops.gaps import gap_scan
from torchhawkes.ops.pairs import (
    Pairs,
    Queries,
    Sources,
    Terms,
    sampled_sum,
    window_log_sum,
    window_slopes,
    window_sum,
)
from torchhawkes.ops.recurrence import linear_scan
from torchhawkes.ops.scan import exp_log_likelihood, exp_scan, exp_scan_log_sum, exp_scan_total
from torchhawkes.ops.tree import Tree, tree_sum

__all__ = [
    "Allotment",
    "ByType",
    "Drawn",
    "Edges",
    "Formula",
    "Listed",
    "PairIndex",
    "Pairs",
    "Queries",
    "Slices",
    "Sources",
    "Terms",
    "Tree",
    "allocate",
    "backend_name",
    "draw_allotted",
    "draw_pairs",
    "edge_scan",
    "exp_log_likelihood",
    "exp_scan",
    "exp_scan_log_sum",
    "exp_scan_total",
    "exp_states",
    "formula",
    "gap_scan",
    "linear_scan",
    "list_terms",
    "outer_sums",
    "sampled_sum",
    "stratum_moments",
    "tree_sum",
    "uniform",
    "window_log_sum",
    "window_slopes",
    "window_sum",
]
