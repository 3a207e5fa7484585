"""The ops for a GPU, in Triton.

Every launch is sized from shapes alone, so nothing waits for the device. Lags are formed in
float64, and the arithmetic is in the parameters' type. Long sums are trees, or else in float64.
Those that use atomic additions can differ between runs in their last bits.
"""

from torchhawkes.ops.gpu.allocation import allocate, stratum_moments
from torchhawkes.ops.gpu.draw import draw_pairs, list_terms, uniform
from torchhawkes.ops.gpu.edges import edge_sum, edge_sum_backward
from torchhawkes.ops.gpu.gaps import gap_scan, gap_scan_backward
from torchhawkes.ops.gpu.outer import outer_sums
from torchhawkes.ops.gpu.pairs import (
    sampled_sum,
    sampled_sum_backward,
    window_sum,
    window_sum_backward,
)
from torchhawkes.ops.gpu.recurrence import linear_scan
from torchhawkes.ops.gpu.scan import (
    exp_log_likelihood,
    exp_scan,
    exp_scan_backward,
    exp_scan_log_sum,
)
from torchhawkes.ops.gpu.states import exp_states
from torchhawkes.ops.gpu.tree import tree_sum, tree_sum_backward
from torchhawkes.ops.gpu.window_logs import window_log_sum
