"""A log-likelihood with its gradients from a log sum, for backends that do not fuse the two."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchhawkes.ops.formulas import fading
from torchhawkes.ops.reference import FORGOTTEN

Op = Callable[..., tuple[Tensor, ...]]  # a backend's function


def exp_log_likelihood(log_sum: Op, window_backward: Op, *inputs: Any) -> tuple[Tensor, ...]:
    """That op, from a backend's ``exp_scan_log_sum`` and ``window_sum_backward``."""
    *events, baseline, weights, decay, with_gradients = inputs
    logs, for_baseline, for_jumps, for_decay = log_sum(
        *events[:4], baseline, weights * decay, decay, with_gradients
    )
    for_decay = for_decay + (for_jumps * weights).sum_to_size(decay.shape)
    found = (logs, for_baseline, for_jumps * decay, for_decay[..., None])
    window, learned = FORGOTTEN / decay.double().min(), (baseline, weights, decay[..., None])
    *others, for_decay = compensated(found, window_backward, fading.name, events, window, *learned)
    return *others, for_decay.squeeze(-1)


def compensated(
    found: tuple[Tensor, ...],
    window_backward: Op,
    survival: str,
    events: list[Tensor],
    window: Tensor,
    *learned: Tensor,
) -> tuple[Tensor, ...]:
    """A log sum and its gradients, less the compensator and its own.

    That is every child of a scored event, plus those of history that were still to come at the
    start, less those still to come at the end. So only events near an edge are visited.

    Args:
        survival: The name of the formula for the mass beyond a lag.
        events: Times, types, offsets, ``first_scored``, starts, ends and counts.
        learned: The baseline, the weights, and the formula's parameters.
    """
    times, types, offsets, first_scored, starts, ends, counts = events
    baseline, weights, parameters = learned
    rows = len(parameters)  # with shapes per pair, each target has its own
    outgoing = weights if rows > 1 else weights.sum(0, keepdim=True)
    index = torch.arange(2 * len(starts) * rows, device=times.device)
    edge, sequences = index // rows, index // rows % len(starts)
    at, stops = torch.cat([starts, ends])[edge], torch.cat([first_scored, offsets[1:]])[edge]
    signs, nowhere = (2 * (edge == sequences) - 1).to(weights), times[:0].view(0, 2)
    masses, derivs, _ = window_backward(
        *(signs, survival, outgoing, parameters, weights.new_empty(0, 1), ""),
        *(nowhere, nowhere, times[:0], times, types, offsets, starts, ends),
        *(at, index % rows, sequences, stops, window, False),
    )
    masses, duration = masses + counts[:, None], (ends - starts).sum().to(weights.dtype)
    value = (outgoing * masses).sum() + duration * baseline.sum()
    return tuple(map(torch.sub, found, (value, duration, masses, derivs)))
