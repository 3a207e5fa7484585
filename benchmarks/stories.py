"""Events that cluster although nothing triggers them. They are drawn without the package."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import lfilter

import torchhawkes as th

SIZE = 5000  # events, roughly


def _poisson(rng: np.random.Generator, edges: Any, rates: Any) -> Any:
    pieces = np.repeat(np.arange(len(rates)), rng.poisson(rates * np.diff(edges)))
    return edges[pieces] + rng.random(len(pieces)) * np.diff(edges)[pieces]


def _with_children(rng: np.random.Generator, times: Any, weight: float, end: float) -> Any:
    """With all their descendants, under an exponential kernel with a mean lag of a quarter."""
    found = [times]
    while len(parents := found[-1]):
        born = np.repeat(parents, rng.poisson(weight, len(parents)))
        born = born + rng.exponential(0.25, len(born))
        found.append(born[born < end])
    return np.concatenate(found)


def _one(rng: np.random.Generator, edges: Any, rates: Any, weight: float) -> th.Events:
    times = _poisson(rng, edges, (1 - weight) * rates)
    return th.Events(_with_children(rng, times[times < SIZE], weight, SIZE), end=SIZE)


def _wandering(rng: np.random.Generator, timescale: float, spread: float) -> Any:
    """A log-normal factor for each quarter of a unit of time."""
    kept, noise = np.exp(-0.25 / timescale), rng.normal(size=4 * SIZE)
    noise[1:] *= (1 - kept**2) ** 0.5
    return np.exp(spread * lfilter([1], [1, -kept], noise) - spread**2 / 2)


def cycle_and_drift(rng: np.random.Generator, weight: float) -> th.Events:
    """Twelve levels in a day of 10, times a slow wave."""
    edges = np.linspace(0, SIZE, 12 * SIZE // 10 + 1)
    day = 1 + 0.7 * np.sin(2 * np.pi * edges[1:] / 10)
    wave = 1 + 0.5 * np.sin(2 * np.pi * (edges[1:] / SIZE * 2.5 + rng.random()))
    return _one(rng, edges, day * wave, weight)


def hidden_level(rng: np.random.Generator, weight: float) -> th.Events:
    return _one(rng, np.linspace(0, SIZE, 4 * SIZE + 1), _wandering(rng, 50, 0.5), weight)


def quick_regimes(rng: np.random.Generator, weight: float) -> th.Events:
    """Rates of 0.5 and 1.5 in turn, for spells with a mean of 20."""
    edges = np.append(0, rng.exponential(20, SIZE // 10).cumsum())
    return _one(rng, edges, np.resize(rng.permutation([0.5, 1.5]), len(edges) - 1), weight)


def differing_sequences(rng: np.random.Generator, weight: float) -> th.Events:
    """250 sequences whose rates have a gamma law, which is not the law that the model assumes."""
    window, rates = np.array([0, 20.0]), (1 - weight) * rng.gamma(3, 1 / 3, (SIZE // 20, 1))
    each = (_with_children(rng, _poisson(rng, window, own), weight, 20) for own in rates)
    return th.Events.concat(th.Events(times, end=20.0) for times in each)


def common_cause(rng: np.random.Generator, weight: float) -> th.Events:
    """Two types are children of unseen events, one each on average, beside some noise."""
    end = SIZE / 1.6
    unseen, found = _poisson(rng, np.array([0, end]), np.array([0.5])), []
    for _ in range(2):
        born = np.repeat(unseen, rng.poisson(1, len(unseen)))
        times = np.append(
            born + rng.exponential(0.2, len(born)), end * rng.random(rng.poisson(0.3 * end))
        )
        found.append(_with_children(rng, times[times < end], weight, end))
    return th.Events.from_lists(found, end=end)


def renewal(rng: np.random.Generator, weight: float) -> th.Events:
    """Gaps with a gamma law that makes bursts."""
    times = rng.gamma(0.6, 1 / 0.6, SIZE).cumsum()
    return th.Events(_with_children(rng, times, weight, times[-1]))


STORIES: dict[str, Callable[[np.random.Generator, float], th.Events]] = {
    own.__name__.replace("_", " "): own
    for own in (
        cycle_and_drift,
        hidden_level,
        quick_regimes,
        differing_sequences,
        common_cause,
        renewal,
    )
}


def simulate(name: str, seed: int, weight: float = 0.0) -> th.Events:
    """With a ``weight``, each event also has so many children of its own type."""
    return STORIES[name](np.random.default_rng([seed, list(STORIES).index(name)]), weight)
