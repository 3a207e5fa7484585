"""Every op in plain torch, on any device. The other backends are tested against these."""

from torchhawkes.ops.reference.boxes import lagrange, tree_sum
from torchhawkes.ops.reference.sampling import (
    SCRAMBLE,
    allocate,
    draw_pairs,
    draw_singles,
    list_terms,
    stratum_moments,
    uniform,
)
from torchhawkes.ops.reference.sums import (
    FORGOTTEN,
    edge_sum,
    exp_log_likelihood,
    exp_scan,
    exp_scan_log_sum,
    exp_states,
    find_panels,
    gap_scan,
    is_scored,
    linear_scan,
    mean_fade,
    outer_sums,
    sampled_sum,
    window_sum,
)
