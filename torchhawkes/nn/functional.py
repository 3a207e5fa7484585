"""Exact losses on padded batches, differentiable in all that a network can emit."""

from typing import Any

import torch
from torch import Tensor
from torch.library import custom_op
from torch.nn.functional import pad

from torchhawkes import ops
from torchhawkes.nn.batches.padded import Padded, refuse, shaped
from torchhawkes.ops.transforms import one_by_one

__all__ = ["least_squares", "log_likelihood"]

# For each type of float, the integers of its size, and infinity read as one of them.
_BITS = {
    torch.float16: (torch.int16, 0x7C00),
    torch.bfloat16: (torch.int16, 0x7F80),
    torch.float32: (torch.int32, 0x7F80_0000),
    torch.float64: (torch.int64, 0x7FF0_0000_0000_0000),
}


def log_likelihood(
    times: Tensor,
    types: Tensor,
    baseline: Tensor,
    jumps: Tensor,
    decay: Tensor,
    mask: Tensor | None = None,
    end: Tensor | float | None = None,
    skip_first: bool = False,
    validate: bool = True,
) -> Tensor:
    r"""Compute the exact log-likelihood of padded sequences, whose rates your own model supplies.

    .. math:: \sum_n \log \lambda_{\mathrm{type}_n}(t_n) - \sum_d \int_0^{\mathrm{end}} \lambda_d

    At event n the state ``x[d, k]`` rises by ``jumps[b, n, d, k]``, then fades at ``decay`` until
    the next event, and ``λ_d = baseline_d + Σ_k x[d, k]``. Events with equal times do not see each
    other's jumps. The result is in float32, or in float64 if any of the three rates is.

    Args:
        times: ``[B, L]``, rising. Gaps are formed in float64.
        types: ``[B, L]``, from 0 to D - 1.
        baseline: ``[D]``, ``[B, D]``, or one for each gap, ``[B, L + 1, D]``. Gap n ends at event
            n, so a sequence of n events with no padding on its left uses gaps 0 to n.
        jumps: ``[B, L, D, K]``.
        decay: ``[K]``, ``[B, K]``, or one for each event, ``[B, L, K]``.
        mask: ``[B, L]``, True at real events. The padding may lie on the right or on the left, and
            nothing under it is used.
        end: A number or ``[B]``. By default each sequence's last event.
        skip_first: Score from the first event on, without it, as EasyTPP does.
        validate: Check the values as well as the shapes. On a GPU that waits for the device.
            Without it, negative jumps pass, and it is up to you to keep λ positive.

    Returns:
        ``[B]`` in nats, for B sequences of up to L events.

    Example:
        >>> times, types = torch.tensor([[0, 1, 1, 2.5]]), torch.zeros(1, 4, dtype=torch.int64)
        >>> rates = torch.tensor([0.5]), torch.ones(1, 4, 1, 1), torch.tensor([2.0])
        >>> th.functional.log_likelihood(times, types, *rates, end=4.0)
        tensor([-6.0732])
    """
    batch = Padded.of(times, types, mask, end, skip_first, _num_types(jumps), validate)
    return -batch.losses(*scan(batch, baseline, jumps, decay, validate)).sum(1)


def least_squares(
    times: Tensor,
    types: Tensor,
    baseline: Tensor,
    jumps: Tensor,
    decay: Tensor,
    mask: Tensor | None = None,
    end: Tensor | float | None = None,
    skip_first: bool = False,
    validate: bool = True,
) -> Tensor:
    r"""Compute the exact least-squares error of padded sequences, whose rates you supply.

    .. math:: \left(\sum_d \int \lambda_d^2 - 2 \sum_n \lambda_{\mathrm{type}_n}(t_n)\right) / T

    T is each sequence's own observed time. A sequence with T = 0 gives zero.

    Args:
        times, types, baseline, jumps, decay, mask, end, skip_first, validate: As in
            `log_likelihood`, but the baseline and the jumps may be negative.

    Returns:
        ``[B]``, one error for each sequence.

    Example:
        >>> times, types = torch.tensor([[0, 1, 1, 2.5]]), torch.zeros(1, 4, dtype=torch.int64)
        >>> rates = torch.tensor([0.5]), torch.ones(1, 4, 1, 1), torch.tensor([2.0])
        >>> th.functional.least_squares(times, types, *rates, end=4.0)
        tensor([-0.0234])
    """
    batch = Padded.of(times, types, mask, end, skip_first, _num_types(jumps), validate)
    intensities, integrals = scan(batch, baseline, jumps, decay, validate, squared=True)
    totals = integrals.sum(1) - 2 * intensities.where(batch.scored, 0.0).sum(1)
    durations = batch.gaps.sum(1).to(totals.dtype)
    return totals / durations.where(durations > 0, 1.0) * (durations > 0)


def scan(
    batch: Padded,
    baseline: Tensor,
    jumps: Tensor,
    decay: Tensor,
    validate: bool,
    squared: bool = False,
) -> tuple[Tensor, Tensor]:
    """`ops.gap_scan` for any of the shapes that `log_likelihood` takes."""
    size, length = batch.mask.shape
    sizes = {"B": size, "L": length, "G": length + 1}
    shaped("jumps", jumps, "BLDK", **sizes)
    sizes |= {"D": jumps.shape[2], "K": jumps.shape[3]}
    shaped("baseline", baseline, "D", "BD", "BGD", **sizes)
    shaped("decay", decay, "K", "BK", "BLK", **sizes)
    if validate:
        rates = (baseline.detach(), jumps.detach(), decay.detach())
        lengths = _checked_lengths(batch.shift.undo(batch.mask), *rates, squared)
    else:
        lengths = batch.mask.sum(1)
    baseline, jumps, decay = (
        batch.shift.apply(x) if x.ndim >= 3 else x for x in (baseline, jumps, decay)
    )
    is_double = torch.float64 in (baseline.dtype, jumps.dtype, decay.dtype)
    baseline, decay = (
        x.to(torch.float64 if is_double else torch.float32) for x in (baseline, decay)
    )
    baseline, decay = (x if x.ndim == 3 else x.expand(size, -1)[:, None] for x in (baseline, decay))
    return ops.gap_scan(batch.gaps, batch.types, lengths, baseline, jumps, decay, squared)


def _num_types(jumps: Any) -> int:
    if 0 in shaped("jumps", jumps, "BLDK").shape[2:]:
        raise ValueError(f"jumps has shape {list(jumps.shape)}. It needs a type and a component.")
    return jumps.shape[2]


@custom_op("torchhawkes::checked_lengths", mutates_args=())
def _checked_lengths(
    mask: Tensor, baseline: Tensor, jumps: Tensor, decay: Tensor, signed: bool
) -> Tensor:
    rates = {"baseline": baseline, "jumps": jumps, "decay": decay}
    verdicts = torch.stack([_is_plain(values) for values in rates.values()]).tolist()
    for (name, values), is_plain in zip(rates.items(), verdicts, strict=True):
        if is_plain:
            continue
        is_signed = signed and name != "decay"
        if is_signed and torch.stack(values.aminmax()).isfinite().all():
            continue
        invalid = ~values.isfinite() | (values < 0) & (not is_signed)
        if values.ndim >= 3:  # the padding may hold anything
            used = _gaps_of(mask) if name == "baseline" else mask
            invalid &= used.view(*used.shape, *[1] * (values.ndim - 2))
        fix = "." if is_signed else ", and not negative. End the network with softplus or exp."
        refuse(name, values, invalid, f"It must be finite{fix}")
    return mask.sum(1)


def _is_plain(values: Tensor) -> Tensor:
    """Whether all are finite and have no minus sign, in half the time of the floats' own range.

    Read as integers, the bits of just those floats lie between zero and the bits of infinity.
    """
    if not (values.numel() and values.dtype in _BITS):
        return (values.isfinite() & (values >= 0)).all()
    integers, infinity = _BITS[values.dtype]
    low, high = values.view(integers).aminmax()
    return (low >= 0) & (high < infinity)


def _gaps_of(mask: Tensor) -> Tensor:
    """``[B, L + 1]``, True at the gaps beside real events, or at gap 0 of an empty sequence."""
    used = pad(mask, (1, 0)) | pad(mask, (0, 1))
    used[:, 0] |= ~mask.any(1)
    return used


@_checked_lengths.register_fake
def _(mask: Tensor, *others: Any) -> Tensor:
    return mask.new_empty(mask.shape[0], dtype=torch.int64)


_checked_lengths.register_vmap(one_by_one(_checked_lengths))
