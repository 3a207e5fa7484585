"""Simulation of a model with a state. Each event's children depend on all that came before it."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from torchhawkes.core.checks import as_numpy, require_memory
from torchhawkes.data import Events
from torchhawkes.models.adjacency import ByState
from torchhawkes.models.composition import Composition

Array = NDArray[Any]


def first(adjacency: Any, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """States for sequences with no history, by how often they occur, and their marks."""
    if adjacency.states is None:
        raise ValueError("A simulation needs the states. Give states, or fit the model first.")
    shares = as_numpy(adjacency.shares().mean(0))
    drawn = rng.choice(len(shares), count, p=shares / shares.sum())
    return drawn, as_numpy(adjacency.states)[drawn]


def simulate(
    model: Composition,
    rng: np.random.Generator,
    history: Events,
    strengths: Array,
    background: tuple[Array, ...],
    ahead: Events,
    marked: Callable[[int], tuple[Array, Array]],
) -> tuple[Array, ...]:
    """The new events' times, types, sequences, parents and marks, with the state last.

    The compiled loop takes its lags and marks from pools. If one runs out, all grow and the same
    draws are made again, so that long paths are not disfavoured.

    Args:
        strengths: Those of the ``history``.
        background: The times, types and sequences of the events that nothing triggers.
        marked: Draws so many rows of any other marks, with their strengths.
    """
    from torchhawkes.models.simulation.state_loop import run

    adjacency = cast(ByState, model.adjacency)
    kernel, firsts = model.kernel, first(adjacency, rng, ahead.num_sequences)[0]
    known, offsets = as_numpy(adjacency.states_of(history)), as_numpy(history.offsets)
    firsts[np.diff(offsets) > 0] = known[offsets[1:][np.diff(offsets) > 0] - 1]
    past = (history.times, history.types, history.sequence_ids)
    times, types, ids = (np.append(as_numpy(a), b) for a, b in zip(past, background, strict=True))
    order, more = ids.argsort(kind="stable"), (0, len(background[0]))
    columns = (times, types, np.pad(known, more, constant_values=-1), np.pad(strengths, more))
    bounds = np.searchsorted(ids[order], np.arange(ahead.num_sequences + 1))
    given = (bounds, *(own[order] for own in columns), order)

    mass = kernel.most_mass(ahead.span)
    weights = as_numpy(adjacency.weights.permute(1, 2, 0, 3).flatten(2)) * mass
    tables = (weights.cumsum(2), as_numpy(adjacency.moves()).cumsum(2))
    sides = model.num_types if kernel.per_pair else 1
    cells = np.indices((sides, sides, kernel.components)).reshape(3, -1)
    seed, room = int(rng.integers(2**62)), 2 * len(times) + 1000
    lags, (marks, impacts) = np.empty((cells.shape[1], 0)), marked(0)
    while True:
        extra = room - len(impacts)
        marks, impacts = (
            np.concatenate(x) for x in zip((marks, impacts), marked(room), strict=True)
        )
        marks, impacts, size = marks[:room], impacts[:room], extra // sides + 1
        require_memory("The simulation", 24 * room * (len(lags) / sides + 5), "Lower end.")
        drawn = kernel.draw_among(mass, rng, *cells.repeat(size, 1))
        lags = np.hstack([lags, drawn.reshape(len(lags), size)])
        made: tuple[Array, ...] = (np.empty(room), *np.empty((4, room), np.int64))
        windows = (as_numpy(ahead.starts.contiguous()), firsts, ahead.end)
        count = run(np.random.default_rng(seed), tables, given, windows, (lags, impacts), made)
        if count >= 0:
            levels = as_numpy(adjacency.states)[made[4][:count]]
            return *(own[:count] for own in made[:4]), np.column_stack([marks[:count], levels])
        room *= 2
