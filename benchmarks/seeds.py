"""True models, and studies that repeat over many seeds."""

import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import torchhawkes as th
from torchhawkes import kernels
from torchhawkes.trainers.many import on_all_cores

SEEDS = 200
FIRST = int(os.environ.get("FIRST_SEED", 10_000))  # the methods were developed on earlier ones


class Truth(NamedTuple):
    family: Any
    shape: tuple[Any, ...]
    baseline: Any
    weights: Any
    end: float

    def model(self) -> th.Hawkes:
        return th.Hawkes(
            np.size(self.baseline), self.family(*self.shape), self.baseline, self.weights
        )

    def fresh(self) -> th.Hawkes:
        """Of the same family, with every value left to the data."""
        return th.Hawkes(np.size(self.baseline), self.family(components=np.size(self.shape[0])))


TRUTHS = {
    "exponential": Truth(kernels.Exponential, (1.0,), 0.5, 0.5, 5000),
    "short": Truth(kernels.Exponential, (2.0,), 0.5, 0.5, 300),
    "long": Truth(kernels.Exponential, (1.0,), 0.5, 0.5, 50_000),
    "weak": Truth(kernels.Exponential, (3.0,), 0.8, 0.2, 2000),
    "strong": Truth(kernels.Exponential, (1.0,), 0.1, 0.9, 5000),
    "critical": Truth(kernels.Exponential, (1.0,), 0.1, 0.95, 170),
    "brief": Truth(kernels.Exponential, (0.5,), 0.3, 0.7, 120),
    "no excitation": Truth(kernels.Exponential, (1.0,), 1.0, 0.0, 1000),
    "two exponentials": Truth(kernels.Exponential, ([0.5, 10.0],), 0.4, 0.6, 5000),
    "power law": Truth(kernels.PowerLaw, (0.1, 1.5), 0.5, 0.5, 5000),
    "gamma": Truth(kernels.Gamma, (3.0, 2.0), 0.5, 0.5, 5000),
    "Gaussian": Truth(kernels.Gaussian, (1.0, 0.5), 0.5, 0.5, 5000),
    "late Gaussian": Truth(kernels.Gaussian, (2.0, 0.5), 0.5, 0.5, 5000),
    "an absent edge": Truth(kernels.Exponential, (1.0,), [0.3, 0.3], [[0.4, 0], [0.3, 0.4]], 4000),
    "five types": Truth(kernels.Exponential, (2.0,), [0.1] * 5, 0.05 + 0.3 * np.eye(5), 5000),
}


def simulated(name: str, seed: int) -> tuple[th.Hawkes, th.Events]:
    """A fit of the right family, and the events that it was fitted to."""
    events = TRUTHS[name].model().simulate(TRUTHS[name].end, seed)
    return th.fit(TRUTHS[name].fresh(), events).model, events


def over_seeds(task: Callable[[int], Any], count: int) -> list[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return on_all_cores(lambda number: task(FIRST + number), count, "Seeds")


def share(flags: Any) -> str:
    return f"{np.mean(flags):.1%}"
