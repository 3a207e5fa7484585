"""Exact simulation by the branching construction: one vectorised step for each generation."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.checks import as_numpy, finite_number, whole_number
from torchhawkes.data import Events
from torchhawkes.kernels import Kernel


class _Generation(NamedTuple):
    times: NDArray[np.float64]
    types: NDArray[np.int64]
    sequences: NDArray[np.int64]
    parents: NDArray[np.int64]  # in the order of birth


def simulate(
    kernel: Kernel,
    rate: Tensor,
    weights: Tensor,
    history: Events,
    end: float,
    seed: int,
    sequences: int,
    max_events: int,
) -> tuple[Events, Tensor]:
    """Continue each sequence of ``history`` to ``end``. See `Hawkes.simulate`."""
    end, max_events = finite_number("end", end), whole_number("max_events", max_events)
    if end < history.end:
        raise ValueError(f"end={end} is before the simulation's start, {history.end}. Raise it.")
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    copies = whole_number("sequences", sequences)
    _limit(copies * max(len(history), history.num_sequences), max_events, weights)
    history = history.to("cpu")
    history = history.select(torch.arange(history.num_sequences).repeat_interleave(copies))
    starts, offspring = history.ends.numpy(), _Offspring(kernel, weights)

    past = (history.times.numpy(), history.types.numpy(), history.sequence_ids.numpy())
    born = [_Generation(*past, np.full(len(history), -1))]
    _limit(as_numpy(rate).sum() * (end - starts).sum() / 2 - 100, max_events, weights)
    born.append(_background(rng, as_numpy(rate), starts, end))
    parents = _Generation(*map(np.concatenate, zip(*born, strict=True)))
    first, total = 0, len(parents.times)
    while len(parents.times):
        _limit(total, max_events, weights)
        expected = offspring.expected[parents.types]
        _limit(expected.sum() / 2 - 100, max_events, weights)  # before memory runs out
        mothers = np.repeat(np.arange(len(expected)), rng.poisson(expected))
        types, lags = offspring.draw(rng, parents.types[mothers])
        # A lag too small to change the time would tie a child with its parent.
        times = parents.times[mothers]
        times = np.maximum(times + lags, np.nextafter(times, np.inf))
        ids = parents.sequences[mothers]
        # Children of history that would have come before the start are known not to exist.
        keep = (times <= end) & (times > starts[ids])
        parents = _Generation(times[keep], types[keep], ids[keep], first + mothers[keep])
        born.append(parents)
        first, total = total, total + len(parents.times)
    return _assemble(_Generation(*map(np.concatenate, zip(*born, strict=True))), history, end)


class _Offspring:
    """The type and the delay of a child, given its parent's type."""

    def __init__(self, kernel: Kernel, weights: Tensor) -> None:
        self.kernel, self.size = kernel, weights.shape
        self.shape = [np.broadcast_to(as_numpy(value), self.size) for value in kernel.shape]
        running = as_numpy(weights).transpose(1, 0, 2).reshape(len(weights), -1).cumsum(1)
        self.expected = running[:, -1]
        # Source j's cumulative shares of (target, component) lie in [j, j + 1].
        shares = running / np.where(self.expected > 0, self.expected, 1)[:, None]
        self.table = (shares + np.arange(len(weights))[:, None]).ravel()

    def draw(self, rng: np.random.Generator, sources: NDArray[np.int64]) -> tuple[Any, Any]:
        points = np.minimum(sources + rng.random(len(sources)), np.nextafter(sources + 1.0, 0))
        cells = np.searchsorted(self.table, points, side="right")
        _, targets, components = np.unravel_index(cells, self.size)
        shape = (value[targets, sources, components] for value in self.shape)
        return targets, self.kernel.sample(rng, *shape)


def _background(
    rng: np.random.Generator, rate: NDArray[np.float64], starts: NDArray[np.float64], end: float
) -> _Generation:
    ids = np.repeat(np.arange(len(starts)), rng.poisson(rate.sum() * (end - starts)))
    times = np.maximum(end - rng.random(len(ids)) * (end - starts[ids]), starts[ids])
    types = np.searchsorted(rate.cumsum()[:-1], rng.random(len(ids)) * rate.sum(), side="right")
    return _Generation(times, types, ids, np.full(len(ids), -1))


def _limit(count: float, max_events: int, weights: Tensor) -> None:
    if count > max_events:
        radius = np.abs(np.linalg.eigvals(as_numpy(weights).sum(-1))).max()
        cause = "so the process explodes. Lower the adjacency or" if radius >= 1 else "so lower"
        raise ValueError(
            f"The simulation passes max_events={max_events}. The spectral radius is "
            f"{radius:.3g}, {cause} end, or raise max_events."
        )


def _assemble(born: _Generation, history: Events, end: float) -> tuple[Events, Tensor]:
    order = np.argsort(born.times)
    if history.num_sequences > 1:
        order = order[np.argsort(born.sequences[order], kind="stable")]
    place = np.full(len(order) + 1, -1)  # the last entry maps "no parent" to itself
    place[order] = np.arange(len(order))
    lengths = np.bincount(born.sequences, minlength=history.num_sequences)
    # History may end on an event, which would be scored again if the window began there.
    lasts = torch.nn.functional.pad(history.times, (1, 0))[history.offsets[1:]]
    on_edge = (history.offsets.diff() > 0) & (lasts == history.ends)
    ends = torch.full_like(history.ends, end)
    events = history.replace(
        times=torch.from_numpy(born.times[order]),
        types=torch.from_numpy(born.types[order]),
        marks={},
        offsets=torch.from_numpy(np.append(0, lengths.cumsum())),
        starts=torch.where(on_edge, history.ends.nextafter(ends), history.ends),
        ends=ends,
        end_was_given=True,
    )
    return events, torch.from_numpy(place[born.parents[order]])
