"""Right-padded batches: their checks, and their gaps."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.library import custom_op
from torch.nn.functional import pad

from torchhawkes.checks import as_numpy, require


class Padded(NamedTuple):
    """A batch of B sequences of up to L events, with nothing left of what lay under the padding."""

    gaps: Tensor  # [B, L + 1], float64. Gap n ends at event n, or after the last one at the end.
    types: Tensor  # [B, L], zero under the padding
    mask: Tensor  # [B, L], True at real events
    scored: Tensor  # [B, L]

    @classmethod
    def of(
        cls,
        times: Any,
        types: Any,
        mask: Any,
        end: Any,
        skip_first: bool,
        num_types: int,
        validate: bool,
    ) -> "Padded":
        """See `functional.log_likelihood` for the arguments."""
        shaped("times", times, "BL")
        sizes = {"B": times.shape[0], "L": times.shape[1]}
        types = shaped("types", types, "BL", **sizes)
        if types.is_floating_point():
            raise ValueError(f"types has type {types.dtype}. Give indices from 0: types.long().")
        mask, types = as_mask(mask, times), types.long()
        if end is not None and not torch.is_tensor(end):  # rounded as the times were
            kind = times.dtype if times.is_floating_point() else torch.float64
            end = torch.as_tensor(end, dtype=kind, device=times.device)
        if end is not None:
            end = shaped("end", end, "", "B", **sizes).double().expand(len(times))
        times = times.double()
        if validate:
            detached = (times.detach(), types, mask, None if end is None else end.detach())
            mask = _checked_mask(*detached, num_types, skip_first)
        edges = pad(times.where(mask, 0.0), (1, 0))
        last = edges.gather(1, mask.sum(1, keepdim=True)) if end is None else end[:, None]
        edges = torch.cat([edges[:, :1], times.where(mask, last), last], 1)
        gaps, scored = edges.diff(), mask
        if skip_first:
            gaps, scored = pad(gaps[:, 1:], (1, 0)), pad(mask[:, 1:], (min(1, sizes["L"]), 0))
        return cls(gaps, (types * mask).clamp(0, num_types - 1), mask, scored)

    def log_likelihood(self, intensities: Tensor, integrals: Tensor) -> Tensor:
        """``[B]``, from each event's intensity and each gap's integral."""
        return intensities.where(self.scored, 1.0).log().sum(1) - integrals.sum(1)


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
@custom_op("torchhawkes::checked_mask", mutates_args=())
def _checked_mask(
    times: Tensor, types: Tensor, mask: Tensor, end: Tensor | None, num_types: int, skip_first: bool
) -> Tensor:
    before = pad(times, (1, 0), value=-torch.inf if skip_first else 0.0)[:, :-1]
    backwards = mask & (times < before)
    order = "Times must not go backwards, nor begin before 0. Sort each sequence, or mask padding."
    faults = [
        ("mask", mask, mask & ~pad(mask, (1, 0), value=True)[:, :-1], "Pad on the right only."),
        ("times", times, mask & ~times.isfinite(), "It must be a finite number."),
        ("times", times, backwards, order),
        ("types", types, mask & ((types < 0) | (types >= num_types)), f"Use 0..{num_types - 1}."),
    ]
    if end is not None:
        early = (
            (mask & (times > end[:, None])).any(1) | ~end.isfinite() | (end < 0) & (not skip_first)
        )
        faults.append(("end", end, early, "It must be finite, and not before the last event."))
    if torch.stack([fault[2].any() for fault in faults]).any():  # one wait for a GPU
        for fault in faults:
            refuse(*fault)
    return mask.clone()


@_checked_mask.register_fake
def _(times: Tensor, types: Tensor, mask: Tensor, *others: Any) -> Tensor:
    return torch.empty_like(mask)
