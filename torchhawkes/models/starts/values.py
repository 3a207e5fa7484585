"""Starting values from the data's own scales."""

from typing import Any

import torch
from torch import Tensor

from torchhawkes.data import Data, Events, Store, Totals
from torchhawkes.kernels import Exponential
from torchhawkes.kernels.sums import summands
from torchhawkes.models.composition import Composition
from torchhawkes.models.starts import groups, shapes


@torch.no_grad()
def initialize(
    model: Composition, data: Data, memberships: Tensor | None = None, totals: Totals | None = None
) -> None:
    """Set the values that were left out, and the size of a step in every parameter.

    Args:
        memberships: In place of the guess of `groups`, for a factored adjacency.
        totals: Those of all the data, if this is a part of it.
    """
    events = data.sample() if isinstance(data, Store) else data
    totals = totals or (data.totals if isinstance(data, Store) else None)
    whole = events if totals is None else totals
    model.baseline.cut(whole.start, whole.end)
    if totals is not None and model.impact is not None:  # a part of the data would miss extremes
        model.impact.settle(*totals.ranges[model.impact.name])
    if totals is not None and model.space is not None:
        model.space.settle(totals.ranges)
    weights, members = model.adjacency.outgoing(), summands(model.kernel)
    signed = model.link is not None
    for member in members:
        member.settle(whole.span, lambda: shapes.memory(events, signed))
    shares = _start_shapes(members, events, signed)
    if model.impact is not None:
        model.impact.start(events)
    if model.space is not None:
        model.space.start(
            events, model.excess(model.impact.column(events) if model.impact else events.times)
        )
    # Half an event keeps the scales of a type that never occurs positive.
    rates = (whole.counts.double().clamp(min=0.5) / whole.duration).to(weights)
    model.baseline.start(events, rates, 1 - shares.sum().item())
    strength = (
        1.0 if model.impact is None else model.impact(model.impact.column(events)).mean().item()
    )
    adjacency, given = model.adjacency, (rates, shares.to(weights), strength)
    if not (count := adjacency.groups_to_guess):
        adjacency.start(*given)
        return
    if memberships is None:
        kernel = model.kernel
        if kernel.per_pair:
            kernel = Exponential(10 / kernel.window().item())
        memberships = groups.cluster(groups.embed(kernel, events, count), count)
    adjacency.start(*given, memberships.to(weights))  # type: ignore[call-arg]


def _start_shapes(members: list[Any], events: Events, signed: bool) -> Tensor:
    """Set the kernels' shapes, and return the share of events that each component triggers."""
    count = sum(member.components for member in members)
    unset = [member for member in members if not all(part.is_set for part in member.parts())]
    chosen = shapes.choose(unset, events, signed)[0] if unset else []
    shares = []
    for member in members:
        own = sorted((part.shape, share) for part, share in chosen if part.owner is member)
        # With more components than candidates, further ones are slightly changed copies.
        for extra in range(member.components - len(own) if own else 0):
            own.append(((1.5 * own[extra][0][0], *own[extra][0][1:]), 0.0))
        shares += [max(share, 0.1 / count) for _, share in own] or [0.5 / count] * member.components
        if member.parts():
            guesses = (
                torch.tensor([shape for shape, _ in own], dtype=torch.float64).T
                if own
                else member.shape
            )
            shape = tuple(
                value if part.is_set else guess.to(value).expand_as(value)
                for part, value, guess in zip(member.parts(), member.shape, guesses, strict=True)
            )
            for part, value, step in zip(
                member.parts(), shape, member.step_sizes(shape), strict=True
            ):
                part.start(value, step)
    return torch.tensor(shares, dtype=torch.float64) * min(1, 0.9 / sum(shares))
