"""Padded batches: their checks, and their gaps."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.library import custom_op
from torch.nn.functional import pad

from torchhawkes.core.checks import as_numpy, require
from torchhawkes.nn.batches import rounding
from torchhawkes.nn.batches.layouts import Shift
from torchhawkes.ops.transforms import one_by_one


class Padded(NamedTuple):
    """A batch of B sequences of up to L events, with nothing left of what lay under the padding."""

    gaps: Tensor  # [B, L + 1], float64. Gap n ends at event n, or after the last one at the end.
    types: Tensor  # [B, L], zero under the padding
    mask: Tensor  # [B, L], True at real events
    scored: Tensor  # [B, L]
    latest: Tensor  # [B], the time of the last event, or else the start
    end: Tensor  # [B]
    shift: Shift  # which moved any padding from the left to the right

    @classmethod
    def of(
        cls,
        times: Any,
        types: Any,
        mask: Any,
        end: Any,
        skip_first: bool | Tensor,
        num_types: int,
        validate: bool,
        start: Tensor | None = None,
    ) -> "Padded":
        """See `functional.log_likelihood` for the arguments.

        Args:
            skip_first: For all the sequences, or ``[B]``.
            start: ``[B]``, where each window opens. By default at zero.
        """
        if torch.is_tensor(skip_first) and skip_first.ndim > 1:
            raise ValueError("skip_first got a batch's marks. Pass those by name, as marks=.")
        shaped("times", times, "BL")
        sizes = {"B": times.shape[0], "L": times.shape[1]}
        types = shaped("types", types, "BL", **sizes)
        if types.is_floating_point():
            raise ValueError(f"types has type {types.dtype}. Give indices from 0: types.long().")
        has_padding, mask, types = mask is not None, as_mask(mask, times), types.long()
        if end is not None and not torch.is_tensor(end):  # rounded as the times were
            kind = times.dtype if times.is_floating_point() else torch.float64
            end = torch.as_tensor(end, dtype=kind, device=times.device)
        if end is not None:
            end = shaped("end", end, "", "B", **sizes).double().expand(sizes["B"])
        start = mask.new_zeros(sizes["B"], dtype=torch.float64) if start is None else start
        skips = skip_first & mask.new_ones(sizes["B"])
        if validate:
            edges = (
                start.detach().masked_fill(skips, -torch.inf),
                None if end is None else end.detach(),
            )
            mask = _checked_mask(times.detach(), types, mask, *edges, num_types)
        shift = Shift.of(mask) if has_padding else Shift()
        times, types, mask = map(shift.apply, (times.double(), types, mask))
        latest = torch.cat([start[:, None], times], 1).gather(1, mask.sum(1, keepdim=True))
        last = latest if end is None else end[:, None]
        gaps = torch.cat([start[:, None], times.where(mask, last), last], 1).diff()
        is_skipped = pad(skips[:, None], (0, sizes["L"]))
        gaps = gaps if skip_first is False else gaps.masked_fill(is_skipped, 0.0)
        scored = mask & ~is_skipped[:, :-1]
        types = types.where(mask, 0).clamp(0, num_types - 1)
        return cls(gaps, types, mask, scored, latest[:, 0], last[:, 0], shift)

    def losses(self, intensities: Tensor, integrals: Tensor) -> Tensor:
        """``[B, L + 1]``, each gap's integral, less the log intensity of the event that ends it."""
        return integrals - pad(intensities.where(self.scored, 1.0).log(), (0, 1))


def as_mask(mask: Any, like: Tensor) -> Tensor:
    """``[B, L]``, True at real events."""
    if mask is None:
        return like.new_ones(like.shape[:2], dtype=torch.bool)
    return shaped("mask", mask, "BL", B=like.shape[0], L=like.shape[1]) != 0


def shaped(name: str, value: Any, *layouts: str, **sizes: int) -> Tensor:
    """``value``, if it is a tensor in one of ``layouts``: a letter for each dimension."""
    if not torch.is_tensor(value):
        raise ValueError(f"{name} is a {type(value).__name__}. Pass a tensor.")
    for layout in layouts:
        if len(layout) == value.ndim and all(
            sizes.get(letter, size) == size
            for letter, size in zip(layout, value.shape)  # noqa: B905
        ):
            return value
    wanted = " or ".join(f"[{', '.join(layout)}]".replace("G", "L + 1") for layout in layouts)
    used = [f"{n} = {size}" for n, size in sizes.items() if n in wanted]
    known = f", with {', '.join(used)}" if used else ""
    raise ValueError(f"{name} has shape {list(value.shape)}. Give {wanted}{known}.")


def refuse(name: str, values: Tensor, invalid: Tensor, fix: str) -> None:
    """Raise for the first of ``values`` that is ``invalid``."""
    if invalid.any():
        require(name, as_numpy(values), as_numpy(~invalid), fix)


# Checks of values are ops, which torch.compile calls as they are. Later steps use their results,
# so that it cannot drop them.
def zero_if_within(name: str, values: Tensor, fix: str, least: float = -math.inf) -> Tensor:
    """Raise unless all are finite and at least ``least``. Use the result, or a graph drops it."""
    return _zero_in_range(values.detach(), name, fix, least)


@custom_op("torchhawkes::checked_range", mutates_args=())
def _zero_in_range(values: Tensor, name: str, fix: str, least: float) -> Tensor:
    refuse(name, values, ~values.isfinite() | (values < least), fix)
    return values.new_zeros(())


@_zero_in_range.register_fake
def _(values: Tensor, *others: Any) -> Tensor:
    return values.new_zeros(())


@custom_op("torchhawkes::checked_mask", mutates_args=())
def _checked_mask(
    times: Tensor, types: Tensor, mask: Tensor, start: Tensor, end: Tensor | None, num_types: int
) -> Tensor:
    given = (times.double(), types, mask, start, end, num_types)
    if not (mask.numel() and _is_sound(*given)):
        _refuse_faults(*given)
    if mask.numel():
        rounding.warn_of_type(times, mask)
    return mask.clone()


def _is_sound(
    times: Tensor, types: Tensor, mask: Tensor, start: Tensor, end: Tensor | None, num_types: int
) -> bool:
    """A quick test, which no batch with a fault passes. It waits once for a GPU."""
    follows, times = mask[:, 1:] & mask[:, :-1], times.where(mask, start.clamp(min=0)[:, None])
    least, most = types.where(mask, 0).aminmax()
    tests = [
        (mask.sum(1) - follows.sum(1) <= 1).all(),
        times.sum().isfinite(),
        (times.diff().where(follows, 0.0).amin() if follows.numel() else least) >= 0,
        (times.amin(1) >= start).all(),
        (least >= 0) & (most < num_types),
    ]
    if end is not None:
        tests.append((end.isfinite() & (times.amax(1) <= end)).all())
    return bool(torch.stack(tests).all())


def _refuse_faults(
    times: Tensor, types: Tensor, mask: Tensor, start: Tensor, end: Tensor | None, num_types: int
) -> None:
    opens = mask & ~pad(mask, (1, 0))[:, :-1]
    backwards = mask & (times < times.roll(1, 1).where(~opens, start[:, None]))
    order = (
        "Times must not go backwards, nor begin before 0 or before the end of a carried state. "
        "Sort each sequence, or mask padding."
    )
    faults = [
        ("mask", mask, opens & (opens.cumsum(1) > 1), "Pad on the right or the left, not between."),
        ("times", times, mask & ~times.isfinite(), "It must be a finite number."),
        ("times", times, backwards, order),
        ("types", types, mask & ((types < 0) | (types >= num_types)), f"Use 0..{num_types - 1}."),
    ]
    if end is not None:
        early = (mask & (times > end[:, None])).any(1) | ~end.isfinite() | (end < start)
        faults.append(("end", end, early, "It must be finite, and not before the last event."))
    for fault in faults:
        refuse(*fault)


@_checked_mask.register_fake
def _(times: Tensor, types: Tensor, mask: Tensor, *others: Any) -> Tensor:
    return torch.empty_like(mask)


_zero_in_range.register_vmap(one_by_one(_zero_in_range))
_checked_mask.register_vmap(one_by_one(_checked_mask))
