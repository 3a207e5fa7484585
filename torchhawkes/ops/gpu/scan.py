"""The exponential scans in Triton: by `lane_scan`, or for many types by `wide_scan`."""

from typing import Any

import torch
from torch import Tensor

from torchhawkes.ops import compensators, reference
from torchhawkes.ops.gpu.lane_scan import LaneScan
from torchhawkes.ops.gpu.outer import MOST_TARGETS
from torchhawkes.ops.gpu.pairs import window_sum_backward
from torchhawkes.ops.gpu.runtime import copies
from torchhawkes.ops.gpu.wide_scan import WideScan


def exp_scan(*inputs: Tensor) -> Tensor:
    return _scan(*inputs).values()


def exp_scan_backward(grad: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
    return _scan(*inputs).gradients(grad)


def exp_scan_log_sum(*inputs: Any) -> tuple[Tensor, ...]:
    *events, baseline, weights, decay, _ = inputs
    times, types, offsets, first_scored = events
    nothing = times[:0]
    if not _is_wide(times, nothing, weights, decay):
        return LaneScan(tuple(events), nothing, nothing, weights, decay).log_sum(baseline)
    scan = WideScan(times, types, offsets, nothing, nothing, weights, decay)
    scored = reference.is_scored(len(times), offsets, first_scored)
    intensity = torch.where(scored, baseline[types] + scan.values(), 1.0)
    total = intensity.log().sum(dtype=torch.float64).to(weights.dtype)
    if not inputs[-1]:
        return total, *(p.new_zeros(p.shape) for p in (baseline, weights, decay))
    upstreams = scored / intensity
    for_baseline = copies(baseline, len(times))
    copy = torch.arange(len(times), device=times.device) % len(for_baseline)
    for_baseline.view(-1).index_add_(0, copy * len(baseline) + types, upstreams.double())
    return total, for_baseline.sum(0).to(baseline.dtype), *scan.gradients(upstreams)


def exp_log_likelihood(*inputs: Any) -> tuple[Tensor, ...]:
    *events, _, baseline, weights, decay, _ = inputs
    if len(weights) > MOST_TARGETS and decay.shape != weights.shape:
        return compensators.exp_log_likelihood(exp_scan_log_sum, window_sum_backward, *inputs)
    return LaneScan(tuple(events), events[0][:0], events[0][:0], weights, decay).log_sum(baseline)


def _scan(*inputs: Tensor) -> LaneScan | WideScan:
    if _is_wide(inputs[0], *inputs[4:]):
        return WideScan(*inputs)
    return LaneScan(inputs[:3], *inputs[3:])


def _is_wide(times: Tensor, senders: Tensor, weights: Tensor, decay: Tensor) -> bool:
    is_shared = decay.shape[:2] == (1, 1) and not senders.numel()
    return is_shared and len(weights) > MOST_TARGETS and len(times) > 0
