"""The exponential scan: sums over all earlier events, in one pass."""

from typing import Any

import torch
from torch import Tensor

from torchhawkes.core.caching import is_transformed
from torchhawkes.data import Events
from torchhawkes.ops import batches, reference
from torchhawkes.ops.backends import wants_reference
from torchhawkes.ops.registration import OPS, differentiable, with_own_gradients


def exp_scan(
    events: Events,
    weights: Tensor,
    decay: Tensor,
    strengths: Tensor | None = None,
    senders: Tensor | None = None,
) -> Tensor:
    r"""Sum the fading effects of the strictly earlier events on each event, in linear time.

    .. math:: x_n = \sum_{t_m < t_n} s_m \sum_c w[i_n, i_m, c] \, e^{-b[i_n, i_m, c] (t_n - t_m)}

    Args:
        events: The events.
        weights: :math:`w`, ``[D, D, C]``.
        decay: :math:`b`, ``[1, 1, C]``, ``[1, D, C]`` or ``[D, D, C]``.
        strengths: :math:`s`, ``[N]``. By default ones.
        senders: With these, :math:`w` has low rank: ``Σ_r weights[i, r, c] * senders[j, r, c]``.
            Both are then ``[D, R, C]``, the decay is ``[1, 1, C]``, and an event costs R, not D.

    Returns:
        :math:`x`, ``[N]``, for history too.

    Example:
        >>> weights, events = torch.ones(1, 1, 1).double(), th.Events([0.0, 1.0, 2.0])
        >>> th.ops.exp_scan(events, weights, np.log(2) * weights).round(decimals=6).tolist()
        [0.0, 0.5, 0.75]
    """
    if senders is None:
        _check(events, weights, decay)
        senders = weights.new_empty(0, 0, 0)
    elif (senders.shape, len(weights), decay.shape) != (
        weights.shape,
        events.num_types,
        (1, 1, weights.shape[2]),
    ):
        raise ValueError("weights and senders must both be [D, R, C], and decay [1, 1, C].")
    if strengths is not None and strengths.shape != (len(events),):
        raise ValueError(f"strengths has shape {list(strengths.shape)}, not [{len(events)}].")
    if not senders.numel() and batches.serves(events, decay, strengths, weights):
        return batches.exp_scan(events, weights, decay, strengths)
    strengths = weights.new_empty(0) if strengths is None else strengths
    op = reference.exp_scan if wants_reference() else _exp_scan
    return op(events.times, events.types, events.offsets, strengths, senders, weights, decay)


def exp_scan_total(events: Events, weights: Tensor, decay: Tensor) -> Tensor:
    """The sum of `exp_scan` over the scored events.

    It is linear in the weights, so with a fixed decay the backward pass alone gives it.

    Args:
        events, weights, decay: As in `exp_scan`.

    Example:
        >>> weights, events = torch.ones(1, 1, 1).double(), th.Events([0.0, 1.0, 2.0])
        >>> round(th.ops.exp_scan_total(events, weights, np.log(2) * weights).item(), 6)
        1.25
    """
    if decay.requires_grad or wants_reference() or is_transformed():
        return (exp_scan(events, weights, decay) * events.scored).sum()
    _check(events, weights, decay)
    data = (events.scored.to(weights.dtype), events.times, events.types, events.offsets)
    rest = (weights.new_empty(0), weights.new_empty(0, 0, 0), weights.detach(), decay)
    return (OPS["exp_scan_backward"](*data, *rest)[0] * weights).sum()


def exp_scan_log_sum(events: Events, baseline: Tensor, weights: Tensor, decay: Tensor) -> Tensor:
    r""":math:`\sum_n \log(\mu[i_n] + x_n)` over the scored events, with ``x`` as in `exp_scan`.

    The value and the gradients come from one pass.

    Args:
        events, weights, decay: As in `exp_scan`.
        baseline: :math:`\mu`, ``[D]``.

    Example:
        >>> one, events = torch.ones(1, 1, 1).double(), th.Events([0.0, 1.0])
        >>> round(th.ops.exp_scan_log_sum(events, one[0, 0], one, np.log(2) * one).exp().item(), 6)
        1.5
    """
    _check(events, weights, decay, baseline)
    data = (events.times, events.types, events.offsets, events.first_scored)
    if wants_reference():
        return reference.exp_scan_log_sum(*data, baseline, weights, decay)
    return _exp_scan_log_sum(*data, baseline, weights, decay)


def exp_log_likelihood(events: Events, baseline: Tensor, weights: Tensor, decay: Tensor) -> Tensor:
    r"""The log-likelihood of exponential kernels with a constant baseline, in one pass.

    It is `exp_scan_log_sum` for the weights times the decays, less the compensator.

    Args:
        events, baseline, decay: As in `exp_scan_log_sum`.
        weights: The expected numbers of children, ``[D, D, C]``.

    Example:
        >>> half, events = torch.full((1, 1, 1), 0.5).double(), th.Events([0, 1, 1, 2.5], end=4)
        >>> round(th.ops.exp_log_likelihood(events, half[0, 0], half, 4 * half).item(), 6)
        -6.073172
    """
    _check(events, weights, decay, baseline)
    data = (events.times, events.types, events.offsets, events.first_scored)
    op = reference.exp_log_likelihood if wants_reference() else _exp_log_likelihood
    return op(*data, events.starts, events.ends, events.counts, baseline, weights, decay)


def _check(events: Events, weights: Tensor, decay: Tensor, baseline: Tensor | None = None) -> None:
    d, c = events.num_types, weights.shape[-1]
    if baseline is not None and baseline.shape != (d,):
        raise ValueError(f"baseline has shape {list(baseline.shape)}, not [{d}].")
    if weights.shape != (d, d, c) or decay.shape not in [(1, 1, c), (1, d, c), (d, d, c)]:
        raise ValueError(
            f"weights {list(weights.shape)} and decay {list(decay.shape)} do not suit {d} types. "
            "Give weights [D, D, C], and decay [1, 1, C], [1, D, C] or [D, D, C]."
        )


_INPUTS = (
    "Tensor times, Tensor types, Tensor offsets, Tensor strengths, Tensor senders, "
    "Tensor weights, Tensor decay"
)

_EVENTS = "Tensor times, Tensor types, Tensor offsets, Tensor first_scored"
_LEARNED = "Tensor baseline, Tensor weights, Tensor decay"


def _scan_gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    times, types, offsets, strengths, senders, weights, decay = inputs = ctx.saved_tensors
    backward, for_strengths, for_senders = OPS["exp_scan_backward"], None, None
    if any(ctx.needs_input_grad[3:5]):  # what each event gives is the same scan, backwards in time
        mirrored = (-times.flip(0), types.flip(0), times.shape[0] - offsets.flip(0), grad.flip(0))
        if senders.numel():
            swapped = (weights, senders, decay)
        else:
            decay = decay.expand_as(weights) if decay.shape[1] > 1 else decay
            swapped = (senders, weights.transpose(0, 1), decay.transpose(0, 1))
        if ctx.needs_input_grad[3]:
            for_strengths = _exp_scan(*mirrored, *swapped).flip(0)
        if ctx.needs_input_grad[4]:
            upstreams = strengths.flip(0) if strengths.numel() else torch.ones_like(grad)
            for_senders = backward(upstreams, *mirrored, *swapped)[0]
    others = backward(grad, *inputs) if any(ctx.needs_input_grad[5:]) else (None, None)
    return None, None, None, for_strengths, for_senders, *others


_exp_scan = differentiable(
    "exp_scan", _INPUTS, lambda *x: x[-1].new_empty(x[0].shape), (5, 6), gradients=_scan_gradients
)
_exp_scan_log_sum = with_own_gradients("exp_scan_log_sum", f"{_EVENTS}, {_LEARNED}")
_exp_log_likelihood = with_own_gradients(
    "exp_log_likelihood", f"{_EVENTS}, Tensor starts, Tensor ends, Tensor counts, {_LEARNED}"
)
