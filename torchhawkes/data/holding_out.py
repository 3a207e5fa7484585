"""Cutting data into a part to fit and a part to score."""

import math
from typing import Any

import numpy as np

from torchhawkes.core.checks import finite_number, whole_number
from torchhawkes.data.bins import Bins
from torchhawkes.data.store.store import Store


def split(events: Any, held_out: float = 0.2, seed: int = 0) -> tuple[Any, Any]:
    """Events to fit and events to score. None is scored in both.

    Of five sequences or more, a random share ``held_out`` is scored. Otherwise that share of the
    latest events is, with the earlier ones as their history.
    """
    if not 0 < finite_number("held_out", held_out) < 1:
        raise ValueError(f"held_out={held_out} must lie between 0 and 1.")
    sides: tuple[Any, Any]
    if isinstance(events, Store):
        sides = events.part(0, 1 - held_out), events.part(1 - held_out, 1)
    elif (count := events.num_sequences) >= 5:
        order = np.random.default_rng(whole_number("seed", seed, 0)).permutation(count)
        cut = min(max(1, round(held_out * count)), count - 1)
        sides = events.select(np.sort(order[cut:])), events.select(np.sort(order[:cut]))
    elif isinstance(events, Bins):
        edges = events.edges[:-1][events.scored.any(2).any(0)]
        last = edges[min(len(edges) - 1, max(1, round((1 - held_out) * len(edges))))].item()
        sides = events.window(events.start, last), events.window(last, events.end)
    else:
        times = events.times[events.scored].sort().values
        last = times[int((1 - held_out) * (len(times) - 1))].item() if len(times) else events.start
        sides = (
            events.window(events.start, last),
            events.window(min(math.nextafter(last, math.inf), events.end), events.end),
        )
    if min(part.num_scored for part in sides) == 0 or min(part.duration for part in sides) == 0:
        raise ValueError(
            f"{events} is too small to hold some out. Fit it all, and compare by criterion='bic'."
        )
    return sides
