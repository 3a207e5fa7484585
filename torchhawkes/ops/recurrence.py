"""A linear recurrence along each sequence of a padded batch."""

from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from torchhawkes.ops import reference
from torchhawkes.ops.backends import wants_reference
from torchhawkes.ops.registration import define
from torchhawkes.ops.transforms import all_at_once


def linear_scan(inputs: Tensor, factors: Tensor) -> Tensor:
    """Compute ``x[:, n] = factors[:, n] * x[:, n - 1] + inputs[:, n]``, from a state of zero.

    Args:
        inputs, factors: ``[B, L, C]`` each, both in float32 or both in float64.

    Returns:
        The states x, ``[B, L, C]``.

    Example:
        >>> th.ops.linear_scan(torch.ones(1, 3, 1), torch.full((1, 3, 1), 0.5)).flatten().tolist()
        [1.0, 1.5, 1.75]
    """
    if inputs.ndim != 3 or inputs.shape != factors.shape or inputs.dtype != factors.dtype:
        raise ValueError("inputs and factors must be [B, L, C] each, and of one type.")
    return (reference.linear_scan if wants_reference() else _linear_scan)(inputs, factors, False)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1], output)
    ctx.is_reversed = inputs[2]


def _gradients(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None, None]:
    """They follow the same recurrence in the other direction."""
    (factors, states), step = ctx.saved_tensors, -1 if ctx.is_reversed else 1
    totals = _linear_scan(grad, pad(factors, (0, 0, -step, step)), not ctx.is_reversed)
    for_factors = totals * pad(states, (0, 0, step, -step)) if ctx.needs_input_grad[1] else None
    return totals, for_factors, None


_linear_scan = define(
    "linear_scan",
    "Tensor inputs, Tensor factors, bool is_reversed",
    1,
    lambda inputs, *others: inputs.new_empty(inputs.shape),
    _gradients,
    _save,
    all_at_once,
)
