"""Starting values from the data's own scales."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import Quantity, fitted
from torchhawkes.data import Data, Events, Store, Totals
from torchhawkes.data.events import SCORED
from torchhawkes.kernels import Exponential, Kernel
from torchhawkes.kernels.sums import summands
from torchhawkes.models.baselines import Baseline
from torchhawkes.models.composition import Composition
from torchhawkes.models.starts import groups, pairs, roots, shapes, smoothness, unseen

MAX_COMPONENTS, MAX_GROUPS = 200, 1000
BY_CHANCE = 6.0  # nats, which the best of many shapes may gain from noise
MOST_SPANS = 10  # the slowest time scale that many sequences can show, in the longest of them


@torch.no_grad()
def initialize(
    model: Composition, data: Data, memberships: Tensor | None = None, totals: Totals | None = None
) -> None:
    """Set the values that were left out, and the size of a step in every parameter.

    Args:
        memberships: In place of the guess of `groups`, for a factored adjacency.
        totals: Those of all the data, if this is a part of it.
    """
    if isinstance(data, Store) and model.space is not None and model.space.landscape.learn:
        raise ValueError("A Smoothed background needs events in memory. Use store.load().")
    events = model.baseline.observed(data).sample()
    totals = totals or (None if data.is_in_memory else model.observed(data).totals)
    every = model.observed(events)
    # The starts in time come from the events in the region alone.
    events = every.keep(every.scored | ~every.in_window) if SCORED in every.marks else every
    whole = every if totals is None else totals
    model.baseline.cut(whole.start, whole.end)
    model.baseline.choose(lambda build: _num_rates(model, build, events, totals is None))
    if totals is not None and model.impact is not None:  # a part of the data would miss extremes
        for effect in model.impact.members():
            effect.settle(*totals.ranges[effect.name])
    if totals is not None and model.space is not None:
        model.space.settle(totals.ranges)
    weights, members = model.adjacency.outgoing(), summands(model.kernel)
    signed = model.link is not None
    gaps = roots.gaps(events) if model.baseline.has_roots else None
    reach = 0.0 if gaps is None else 1.01 * gaps.max().item()
    for member in members:
        member.settle(whole.span, lambda: max(reach, shapes.memory(events, signed)))
    # Half an event keeps the scales of a type that never occurs positive.
    rates = (whole.counts.double().clamp(min=0.5) / whole.duration).to(weights)
    background = functools.partial(model.baseline.profile, events, rates)

    def choose(unset: list[Any]) -> list[tuple[shapes.Component, float]]:
        if (allowed := model.kernel.allowed()) is not None:
            served = {own: allowed[..., run].any(-1) for own, run in model.kernel.runs()}
            return pairs.choose({own: served[own] for own in unset}, events, signed)
        chosen, gain = shapes.choose(unset, events, signed, background)
        if model.gains() and not signed and gain < BY_CHANCE:
            # A refractory period can mask excitation, whose time scale then shows as a dip.
            chosen = shapes.choose(unset, events, True)[0]
        return chosen if gaps is None else roots.reaching(chosen, gaps)

    shares = start_shapes(members, choose)
    confine(model, whole.span, whole.duration)
    if model.impact is not None:
        model.impact.start(every)
    for part in model.gains():
        part.start(every)
    if model.space is not None:
        model.space.start(
            every, model.excess(model.impact.main.column(every) if model.impact else every.times)
        )
    model.baseline.start(events, rates, 1 - shares.sum().item())
    strength = (
        1.0 if model.impact is None else model.impact(model.impact.column(events)).mean().item()
    )
    adjacency, given = model.adjacency, (rates, shares.to(weights), strength)
    if adjacency.offers("settle"):
        adjacency.settle(totals or events, whole.counts, median_lag(model.kernel, whole.span), None)
    if adjacency.offers("tally"):
        adjacency.adopt(tally(model, data))
    guessed = [own.to(weights) for own in _memberships(model, events, memberships)]
    is_unseen = (whole.counts == 0).to(every.device)
    if is_unseen.any():  # only then can the history matter, which costs a pass
        is_unseen = is_unseen & unseen.unseen_types(every)
    with unseen.silenced(adjacency, is_unseen):
        adjacency.start(*given, *guessed)


def tally(model: Composition, data: Data) -> Any:
    """`Adjacency.tally`, over all the pieces of ``data``. Each has an event of history."""
    own = model.observed(data)
    pieces = [own] if own.is_in_memory else (own.piece(n, 0.0) for n in range(own.num_pieces))
    return sum(model.adjacency.tally(piece) for piece in pieces)


def confine(model: Composition, span: float, duration: float) -> None:
    """Keep the kernel's shapes within what a record can show, and count only the lags that it has.

    A response that is slower than one sequence is a trend. Many sequences can show the early part
    of a somewhat slower one.
    """
    model.longest_lag = span
    for part in fitted(model.kernel).values():
        if isinstance(part, Quantity):
            part.confine(min(max(span, duration), MOST_SPANS * span))


def _memberships(model: Composition, events: Events, given: Tensor | None) -> list[Tensor]:
    """The types' groups, for an adjacency whose start needs them. Otherwise the list is empty."""
    if not (count := model.adjacency.groups_to_guess):
        return []
    if count > max(MAX_GROUPS, events.num_types):
        raise ValueError(f"{count} groups are more than the {events.num_types} types. Use fewer.")
    if given is not None:
        return [given]
    kernel = model.kernel
    if kernel.per_pair:
        kernel = Exponential(10 / kernel.window().item())
    return [groups.cluster(groups.embed(kernel, events, count), count)]


def _num_rates(
    model: Composition, build: Callable[[int], Baseline], events: Events, is_whole: bool
) -> int:
    if not is_whole:
        raise ValueError(
            "The smoothness cannot be chosen from a store or a shard. Give the number of knots, "
            "as in th.baselines.Smooth(knots=20), or baseline.knots=20."
        )
    kernel, mask = model.kernel, model.adjacency.mask
    # One component cannot explain both clusters and a drift, so it is not credited with the latter.
    reach = smoothness.EVENTS_PER_KNOT * events.duration / events.num_scored
    reach = events.span if kernel.components > 1 or kernel.offers("expansion") else reach
    return smoothness.best_knots(build, events, reach if mask is None or mask.any() else 0)


def median_lag(kernel: Kernel, span: float) -> float:
    """Roughly, over all its components, of the lags up to ``span``."""
    lags = span * np.geomspace(1e-9, 1, 400)
    masses = as_numpy(kernel.cdf(lags)).reshape(len(lags), -1).mean(1)
    return float(lags[np.argmax(masses >= masses[-1] / 2)])


def start_shapes(
    members: list[Any], choose: Callable[[list[Any]], list[tuple[shapes.Component, float]]]
) -> Tensor:
    """Set the kernels' shapes, and return the share of events that each component triggers.

    Args:
        choose: Finds components, with their shares, for the kernels whose shapes were left out.
    """
    count = sum(member.components for member in members)
    unset = [member for member in members if not all(part.is_set for part in member.parts())]
    if (wanted := sum(member.components for member in unset)) > MAX_COMPONENTS:
        raise ValueError(
            f"components={wanted} is past the limit of {MAX_COMPONENTS} whose shapes are left to "
            "the data. Use fewer, or a Histogram or an RKHS kernel for a free shape."
        )
    chosen = choose(unset) if unset else []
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
