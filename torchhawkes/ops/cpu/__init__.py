"""The ops for a CPU: serial numba functions that release the GIL, run on a pool of threads.

They compute in float64 whatever the parameters' type.
"""

from torchhawkes.ops.cpu.draw import draw_pairs, list_terms, stratum_moments, uniform
from torchhawkes.ops.cpu.edges import edge_sum, edge_sum_backward
from torchhawkes.ops.cpu.gaps import gap_scan, gap_scan_backward
from torchhawkes.ops.cpu.outer import outer_sums
from torchhawkes.ops.cpu.pairs import (
    sampled_sum,
    sampled_sum_backward,
    window_sum,
    window_sum_backward,
)
from torchhawkes.ops.cpu.recurrence import linear_scan
from torchhawkes.ops.cpu.scan import (
    exp_log_likelihood,
    exp_scan,
    exp_scan_backward,
    exp_scan_log_sum,
)
from torchhawkes.ops.cpu.states import exp_states
from torchhawkes.ops.cpu.tree import tree_sum, tree_sum_backward
from torchhawkes.ops.cpu.window_logs import window_log_sum
from torchhawkes.ops.reference import allocate  # its tables are too small to need compiling
