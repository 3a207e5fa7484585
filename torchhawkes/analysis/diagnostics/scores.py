"""The directions in which a fit can move a model, and how each event's intensity follows them."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchhawkes.core.parameters import Described, Role, learned
from torchhawkes.data import Events
from torchhawkes.models import Hawkes, intensities
from torchhawkes.runtime.progress import progress

NUDGE = 1e-6
MAX_DIRECTIONS, MAX_ENTRIES = 64, 3e7  # the second is in events times directions


class Scores(NamedTuple):
    """For W directions. The first ``own`` stand for one parameter of each target type.

    Attributes:
        derivatives: ``[N, W]``, the derivatives of log λ at each event.
        by_type: ``[D, own]``, the derivatives of the log-likelihood in each type's own directions.
        shared: ``[W - own]``, its derivatives in the directions that all types share.
        is_pinned: ``[D, W]``, where a parameter lies on a bound that the likelihood presses it to.
    """

    derivs: Tensor
    by_type: Tensor
    shared: Tensor
    is_pinned: Tensor

    @property
    def own(self) -> int:
        return self.by_type.shape[1]


@torch.no_grad()
def scores(model: Hawkes, events: Events) -> Scores:
    """Each learned parameter is a direction. With too many, the largest tensors count as one.

    ``model`` must be in float64. It is changed during the call, and then restored.
    """
    parts = sorted(learned(model).values(), key=lambda part: part.target_axis() is None)
    room = min(MAX_DIRECTIONS, MAX_ENTRIES / max(1, len(events)))
    widths = {part: _width(part) for part in parts if part.role is not Role.MODULE}
    while sum(widths.values()) > room and max(widths.values()) > 1:
        widths[max(widths, key=widths.__getitem__)] = 1
    moves = [(part, move) for part, width in widths.items() for move in _moves(part, width)]
    gradients = _gradients(model, events, list(widths))
    before, count = _intensity(model, events), model.num_types
    derivs, totals = before.new_zeros(len(events), len(moves)), before.new_zeros(count, len(moves))
    is_pinned = torch.zeros_like(totals, dtype=torch.bool)
    for number, (part, move) in enumerate(progress(moves, "Derivatives")):
        kept = part.raw.clone()
        part.raw += NUDGE * move
        derivs[:, number] = (_intensity(model, events) / before - 1) / NUDGE
        part.raw.copy_(kept)
        gradient = gradients[part]
        is_held = torch.where(gradient < 0, kept <= part.lower_bound(), kept >= part.upper_bound())
        totals[:, number] = _by_target(part, gradient * move)
        is_pinned[:, number] = _by_target(part, move.abs() * ~is_held) == 0
    own = sum(part.target_axis() is not None for part, _ in moves)
    return Scores(derivs.nan_to_num(0, 0, 0), totals[:, :own], totals[0, own:], is_pinned)


def _width(part: Described) -> int:
    target = part.target_axis()
    return part.raw.numel() // (1 if target is None else part.raw.shape[target])


def _moves(part: Described, width: int) -> Iterator[Tensor]:
    """Changes of ``raw``: each entry for all targets at once, or else all entries by one factor."""
    if width < _width(part):
        yield torch.ones_like(part.raw) if part.is_log else part.raw.clone()
        return
    target = part.target_axis()
    shape = [1 if n == target else size for n, size in enumerate(part.raw.shape)]
    for row in torch.eye(width).to(part.raw):
        yield row.view(shape).expand_as(part.raw)


def _by_target(part: Described, values: Tensor) -> Tensor:
    if (target := part.target_axis()) is None:
        return values.sum()
    return values.movedim(target, 0).reshape(values.shape[target], -1).sum(1)


def _gradients(model: Hawkes, events: Events, parts: list[Described]) -> dict[Described, Tensor]:
    if not parts:
        return {}
    with torch.enable_grad():
        value = model.log_likelihood(events)
        found = torch.autograd.grad(value, [part.raw for part in parts], materialize_grads=True)
    return {part: own.nan_to_num(0, 0, 0) for part, own in zip(parts, found, strict=True)}


def _intensity(model: Hawkes, events: Events) -> Tensor:
    return intensities.with_marks(model, events).clamp(min=0)
