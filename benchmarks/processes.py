"""The processes that the benchmarks simulate."""

import numpy as np

import torchhawkes as th
from torchhawkes.kernels import Exponential, Gaussian

DECAY = 1.0


def exponential(num_types: int) -> th.Hawkes:
    """A dense random network with spectral radius 0.5 and two events per unit of time."""
    weights = np.random.default_rng(0).uniform(size=(num_types, num_types))
    return th.Hawkes(num_types, Exponential(DECAY), 1 / num_types, 0.5 * weights / weights.sum(0))


def paper(name: str) -> th.Hawkes:
    """A truth from Cartea, Cohen and Labyad (2021)."""
    if name == "Gauss1D":
        return th.Hawkes(1, Gaussian(3.0, 0.5), 1.5, 0.5)
    return th.Hawkes(2, Exponential([[1, 1.5], [2, 1.3]]), [1.5, 1], [[0.2, 0.6], [0.7, 0.1]])


def horizon(model: th.Hawkes, num_events: float) -> float:
    """How long ``model`` takes to make about this many events."""
    branching, baseline = (
        x.detach().numpy() for x in (model.branching_matrix(), model.baseline.rate)
    )
    return num_events / np.linalg.solve(np.eye(model.num_types) - branching, baseline).sum()


def simulate(model: th.Hawkes, num_events: float, seed: int = 0) -> th.Events:
    return model.simulate(horizon(model, num_events), seed, max_events=10**9)
