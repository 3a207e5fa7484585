"""What triggered each event."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import finite_array, require, whole_number
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Events
from torchhawkes.models.base import Lineage, Model, checked_model
from torchhawkes.runtime.progress import progress

PAIRS_AT_ONCE, EVENTS_AT_ONCE = 1_000_000, 100_000
NEGLIGIBLE = 1e-9  # a probability


class Parents(NamedTuple):
    """For each event asked about. A place with no candidate has the index -1 and probability 0."""

    background: Tensor  # [n], the probability that nothing triggered it
    indices: Tensor  # [n, top], the likeliest parents, as indices into the events
    probabilities: Tensor  # [n, top], falling


@torch.no_grad()
def background_probabilities(model: Model, events: Events) -> Tensor:
    """Compute the probability that each event was background, so that nothing triggered it.

    It is the baseline over the intensity at the event, and takes one pass over the events.

    Args:
        model: A fitted model.
        events: The events to ask about.

    Returns:
        ``[N]``, a probability for each event.

    References:
        Zhuang, Ogata and Vere-Jones (2002), *Stochastic declustering of space-time earthquake
        occurrences*.

    Example:
        >>> model = th.Hawkes(1, th.kernels.Exponential(1.0), baseline=0.1, adjacency=0.5)
        >>> th.background_probabilities(model, th.Events([1.0, 1.1])).round(decimals=2).tolist()
        [1.0, 0.18]
    """
    background, total = _lineage(model, events)[:2]
    return background / total


def decluster(model: Model, events: Events, seed: int = 0) -> Events:
    """Draw a catalogue of background events, by stochastic declustering.

    Each scored event is kept with its probability of being background.

    Other seeds give other catalogues, whose differences show how sure the declustering is.

    Args:
        model: A fitted model.
        events: The catalogue to decluster.
        seed: The seed of the random numbers. The same seed gives the same result.

    Returns:
        The events that were kept, on the same windows.

    References:
        Zhuang, Ogata and Vere-Jones (2002), *Stochastic declustering of space-time earthquake
        occurrences*.

    Example:
        >>> model = th.Hawkes(1, baseline=1.0, adjacency=0.5)
        >>> round(len(th.decluster(model, model.simulate(10_000))), -3)
        10000
    """
    chances = background_probabilities(model, events)
    draws = np.random.default_rng(whole_number("seed", seed, least=0)).random(len(events))
    return events.keep((events.times.new_tensor(draws) < chances) & model.observed(events).scored)


@torch.no_grad()
def parents(model: Model, events: Events, top: int = 1, of: ArrayLike | None = None) -> Parents:
    """Find each event's likeliest parents, and its probability of having none.

    An event looks back until the probability that is left could not change its list.

    Args:
        model: A fitted model.
        events: The events, among which the parents are sought.
        top: How many parents to list for each event.
        of: Indices of the events to ask about. By default all.

    Returns:
        A named tuple. For the n events asked about, ``background`` is ``[n]``, and the parents'
        ``indices`` and ``probabilities`` are ``[n, top]``, with the likeliest first. A place with
        no candidate has the index -1.

    Example:
        >>> th.parents(th.Hawkes(1, None, 0.1, 0.5), th.Events([1.0, 8.0, 8.1])).indices.tolist()
        [[-1], [0], [1]]
    """
    top, own = whole_number("top", top), _lineage(model, events)
    background, total = own[:2]
    asked = torch.arange(len(events), device=events.device)
    if of is not None:
        given = finite_array("of", of).reshape(-1)
        is_index = (given >= 0) & (given < len(events)) & (given % 1 == 0)
        require("of", given, is_index, f"It must be an event's index, 0..{len(events) - 1}.")
        asked = asked[torch.from_numpy(given).long()]
    oldest = events.per_event(events.offsets[:-1])
    chances, found = total.new_zeros(len(asked), top), asked.new_full((len(asked), top), -1)
    left = 1 - (background / total)[asked]
    places = torch.arange(len(asked), device=events.device)
    for rows in progress(places.split(EVENTS_AT_ONCE), "Parents"):
        depth = 0
        while len(rows := rows[left[rows] > chances[rows, -1].clamp(min=NEGLIGIBLE)]):
            width = max(1, min(4 + depth, PAIRS_AT_ONCE // len(rows)))
            later = asked[rows, None].expand(-1, width)
            earlier = own.stops[later] - 1 - depth - torch.arange(width, device=rows.device)
            exists, shares = earlier >= oldest[later], total.new_zeros(later.shape)
            pairs = later[exists], earlier[exists]
            shares[exists] = own.at_pairs(*pairs) / total[pairs[0]]
            chances[rows], best = torch.cat([chances[rows], shares], 1).topk(top)
            found[rows] = torch.cat([found[rows], earlier], 1).gather(1, best)
            lags = events.times[later[:, 0]] - events.times[earlier[:, -1].clamp(min=0)]
            left[rows] = (left[rows] - shares.sum(1)) * (exists[:, -1] & (lags <= own.window))
            depth += width
    return Parents((background / total)[asked], found.where(chances > 0, -1), chances)


def _lineage(model: Model, events: Events) -> Lineage:
    found = checked_model(model).lineage(events)
    if not (is_possible := found.total > 0).all():
        raise ValueError(
            f"The model gives event {int(is_possible.int().argmin())} no intensity, so nothing "
            "explains it. Raise its type's baseline."
        )
    return found
