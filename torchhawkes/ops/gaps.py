"""The gap scan: a decaying state whose jumps and decays differ at every event of a padded batch."""

from typing import Any

import torch
from torch import Tensor
from torch.library import custom_op

from torchhawkes.ops import reference
from torchhawkes.ops.backends import backend, wants_reference


def gap_scan(
    gaps: Tensor,
    types: Tensor,
    lengths: Tensor,
    baseline: Tensor,
    jumps: Tensor,
    decay: Tensor,
    squared: bool = False,
) -> tuple[Tensor, Tensor]:
    """Each event's intensity, ``[B, L]``, and each gap's Σ_d ∫ λ_d or Σ_d ∫ λ_d², ``[B, L + 1]``.

    Gap n ends at event n. In it, λ_d is ``baseline[n, d]`` plus the sum over k of a state that
    event n - 1 raised by ``jumps[n - 1]``, and that fades at ``decay[n - 1]``. An event after a gap
    of zero sees the same state as the event before it. Past a sequence's length nothing is read,
    and values and gradients are zero.

    Args:
        gaps: ``[B, L + 1]``, float64.
        types: ``[B, L]``, each within ``0..D - 1``.
        lengths: ``[B]``, the number of events.
        baseline: ``[B, L + 1, D]`` or ``[B, 1, D]``, in float32 or float64 like the results.
        jumps: ``[B, L, D, K]``, of any floating type.
        decay: ``[B, L, K]`` or ``[B, 1, K]``, of the baseline's type.
    """
    size, length, num_types, components = jumps.shape
    fits = (
        (gaps.shape, types.shape, lengths.shape) == ((size, length + 1), (size, length), (size,))
        and baseline.shape in [(size, rows, num_types) for rows in (1, length + 1)]
        and decay.shape in [(size, rows, components) for rows in (1, length)]
    )
    if not fits:
        raise ValueError(f"The other arguments do not suit jumps of shape {list(jumps.shape)}.")
    op = reference.gap_scan if wants_reference() else _gap_scan
    return op(gaps, types, lengths, baseline, jumps, decay, squared)


_INPUTS = (
    "Tensor gaps, Tensor types, Tensor lengths, Tensor baseline, Tensor jumps, Tensor decay, "
    "bool squared"
)


@custom_op("torchhawkes::gap_scan", mutates_args=(), schema=f"({_INPUTS}) -> (Tensor, Tensor)")
def _gap_scan(*inputs: Any) -> tuple[Tensor, Tensor]:
    return backend(inputs[0].device).gap_scan(*inputs)


@custom_op(
    "torchhawkes::gap_scan_backward",
    mutates_args=(),
    schema=f"(Tensor at_events, Tensor at_gaps, {_INPUTS}) -> (Tensor, Tensor, Tensor, Tensor)",
)
def _gap_scan_backward(*inputs: Any) -> tuple[Tensor, ...]:
    """The gradients in the gaps, the baseline, the jumps and the decay."""
    return backend(inputs[0].device).gap_scan_backward(*inputs)


@_gap_scan.register_fake
def _(gaps: Tensor, types: Tensor, lengths: Tensor, baseline: Tensor, *rest: Any) -> Any:
    return baseline.new_empty(types.shape), baseline.new_empty(gaps.shape)


@_gap_scan_backward.register_fake
def _(*inputs: Any) -> tuple[Tensor, ...]:
    return tuple(x.new_empty(x.shape) for x in (inputs[2], *inputs[5:8]))


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.save_for_backward(*inputs[:-1])
    ctx.squared = inputs[-1]


def _gradients(ctx: Any, *pulls: Tensor) -> tuple[Tensor | None, ...]:
    for_gaps, *others = _gap_scan_backward(*pulls, *ctx.saved_tensors, ctx.squared)
    return for_gaps, None, None, *others, None


torch.library.register_autograd(_gap_scan, _gradients, setup_context=_save)
