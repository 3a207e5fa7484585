"""Baselines that drift, each drawn afresh for a seed, with a mean rate of one on [0, end]."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import lfilter

import torchhawkes as th

PIECES = 5000
X = (np.arange(PIECES) + 0.5) / PIECES


def _bursts(rng: np.random.Generator) -> Any:
    middles, width = rng.random(rng.integers(3, 12)), rng.uniform(0.003, 0.015)
    return 1 + rng.uniform(2, 6) * np.exp(-(((X[:, None] - middles) / width) ** 2) / 2).sum(1)


def _marks(rng: np.random.Generator, count: float) -> Any:
    """About ``count`` of the pieces, at random."""
    return rng.random(PIECES) < count / PIECES


def _standard(values: Any) -> Any:
    return (values - values.mean()) / values.std()


SHAPES: dict[str, Callable[[np.random.Generator], Any]] = {
    "sine": lambda rng: 1 + 0.5 * np.sin(6 * np.pi * X),
    "ramp": lambda rng: 1 + rng.choice([-1, 1]) * rng.uniform(0.5, 1.6) * (X - 0.5),
    "steps": lambda rng: np.resize(rng.permutation([1, rng.uniform(1.5, 3)]), 7)[
        np.sort(rng.uniform(0.1, 0.9, rng.integers(1, 7))).searchsorted(X)
    ],
    "cycle": lambda rng: (
        1
        + rng.uniform(0.3, 0.8)
        * np.sin(2 * np.pi * (X * 10 ** rng.uniform(0.3, 2.5) + rng.random()))
    ),
    "random walk": lambda rng: np.exp(
        rng.uniform(0.2, 0.6) * _standard(rng.normal(size=PIECES).cumsum())
    ),
    "bursts": _bursts,
    "mean-reverting": lambda rng: np.exp(
        0.4
        * _standard(lfilter([1], [1, rng.uniform(10, 50) / PIECES - 1], rng.normal(size=PIECES)))
    ),
    "on and off": lambda rng: 0.3 + np.cumsum(_marks(rng, 30)) % 2,
}
# These had no part in setting the verdict's rules.
SET_ASIDE: dict[str, Callable[[np.random.Generator], Any]] = {
    "sawtooth": lambda rng: 1 + rng.uniform(1, 3) * (X * rng.uniform(2, 20) % 1),
    "chirp": lambda rng: 1 + 0.6 * np.sin(2 * np.pi * rng.uniform(5, 40) * X**2),
    "decay": lambda rng: (X + rng.uniform(0.01, 0.2)) ** -rng.uniform(0.5, 1),
    "regimes": lambda rng: rng.lognormal(0, 0.5, PIECES)[np.cumsum(_marks(rng, 20))],
    "shocks": lambda rng: 1 + 3 * lfilter([1], [1, 1 / rng.uniform(30, 100) - 1], _marks(rng, 15)),
    "outages": lambda rng: 1 - 0.9 * (np.convolve(_marks(rng, 12), np.ones(60), "same") > 0),
}


def simulate(shape: str, seed: int, weight: float = 0.0, end: float = 5000) -> th.Events:
    """About ``end`` events, of which an exponential with a decay of one triggers ``weight``."""
    shapes = SHAPES | SET_ASIDE
    rates = shapes[shape](np.random.default_rng([seed, list(shapes).index(shape)]))
    changes = np.linspace(0, end, PIECES + 1)[1:-1]
    baseline = th.baselines.Piecewise(changes, rate=(1 - weight) * rates / rates.mean())
    return th.Hawkes(1, th.kernels.Exponential(1.0), baseline, weight).simulate(end, seed)
