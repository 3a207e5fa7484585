"""Truths that are too large to write in a config.

The two networks have planted groups, after the scenarios of Tran (2015, section 3.4.2).
"""

import numpy as np
import torch

from torchhawkes.core.checks import positive_number, whole_number
from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels import RKHS, Exponential
from torchhawkes.models import Conversions, Hawkes
from torchhawkes.models.adjacency import Community

CAMPAIGN_FEATURES = {"ad": range(20), "country": range(8), "device": ["phone", "tablet", "desk"]}
RADIUS, RATE = 0.7, 0.3  # the spectral radius, and all events in a unit of time


def cross_group(num_types: int = 500, groups: int = 10, seed: int = 0) -> Hawkes:
    """Groups of equal size. Each type also takes a small part in the next group round a ring."""
    rng, own = _plant(num_types, groups, seed)
    memberships = rng.uniform(0.005, 0.015, (num_types, groups))
    memberships[np.arange(num_types), (own + 1) % groups] = rng.uniform(0.1, 0.3, num_types)
    memberships[np.arange(num_types), own] = rng.uniform(0.7, 1.3, num_types)
    return _stable(memberships, rng)


def core_group(num_types: int = 500, groups: int = 10, seed: int = 0) -> Hawkes:
    """Groups that all but ignore each other. Those in group 0 take part in every group."""
    rng, own = _plant(num_types, groups, seed)
    memberships = rng.uniform(0.005, 0.015, (num_types, groups))
    memberships[own == 0] = rng.uniform(0.1, 0.3, ((own == 0).sum(), groups))
    memberships[np.arange(num_types), own] = rng.uniform(0.7, 1.3, num_types)
    return _stable(memberships, rng)


def _plant(num_types: int, groups: int, seed: int) -> tuple[np.random.Generator, np.ndarray]:
    count = whole_number("num_types", num_types, least=2 * whole_number("groups", groups))
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    return rng, rng.permutation(count) % groups


def _stable(memberships: np.ndarray, rng: np.random.Generator) -> Hawkes:
    count, groups = len(memberships), memberships.shape[1]
    celebrity, diagonal = rng.lognormal(0, 0.5, count), 0.05 + 0.15 * rng.random(count)

    def build(factor: float, baseline: ArrayLike | None) -> Hawkes:
        adjacency = Community(groups, memberships, factor * celebrity, diagonal * (factor != 1))
        return Hawkes(count, Exponential(1.0), baseline, adjacency)

    factor = (RADIUS - diagonal.mean()) / build(1, None).spectral_radius()
    baseline = torch.from_numpy(rng.uniform(0.5, 1.5, count))
    matrix = build(factor, None).branching_matrix().detach()
    rates = torch.linalg.solve(torch.eye(count) - matrix, baseline)
    return build(factor, baseline * RATE / rates.sum())


def five_types() -> Hawkes:
    """The benchmark of Yang, Etesami, He and Kiyavash (2018, section 7.1): ten unlike responses.

    They are tabulated finely up to a lag of 8, past which under 2e-4 of any is left.
    """
    kernel = RKHS(window=8.0, points=321)
    t, values = kernel.edges.numpy(), np.zeros((5, 5, kernel.components))
    values[0, 0], values[0, 3] = np.exp(-2.5 * t), np.exp(-10 * (t - 1) ** 2)
    values[1, 0], values[1, 2] = 2 ** (-5 * t), np.exp(-5 * t)
    values[1, 1], values[2, 1] = (1 + np.cos(np.pi * t)) * np.exp(-t) / 2, 2 * np.exp(-3 * t)
    values[3, 3] = 0.6 * np.exp(-3 * t**2) + 0.4 * np.exp(-3 * (t - 1) ** 2)
    values[3, 4], values[4, 4] = np.exp(-4 * t), np.exp(-3 * t)
    values[4, 2] = t * np.exp(-5 * (t - 1) ** 2)
    return Hawkes(5, kernel, 0.05, values * kernel.masses().numpy())


def random_network(num_types: int = 10, radius: float = 0.8, seed: int = 0) -> Hawkes:
    """After Tran (2015, section 4.5.1): uniform rates below 1 / D, and half the weights uniform."""
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    size = (whole_number("num_types", num_types, least=2),) * 2
    weights = rng.random(size) * (rng.permutation(num_types**2) % 2).reshape(size)
    weights *= positive_number("radius", radius) / np.abs(np.linalg.eigvals(weights)).max()
    return Hawkes(num_types, Exponential(1.0), rng.random(num_types) / num_types, weights)


def karate_club(radius: float = 0.8, baseline: float = 0.01) -> Hawkes:
    """The 34 members of Zachary's (1977) club. Each has its children evenly among its friends."""
    import networkx

    friends = networkx.to_numpy_array(networkx.karate_club_graph(), weight=None)
    return Hawkes(len(friends), Exponential(1.0), baseline, radius * friends / friends.sum(0))


def campaign(rate: float = 5000.0, seed: int = 0) -> Conversions:
    """About ``rate`` clicks a day, with `CAMPAIGN_FEATURES`. A fifth convert, in some ten days.

    After two weeks, half of the conversions are still to come.
    """
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    truth = Conversions(Hawkes(1, Exponential(100.0), rate / 2, 0.5), probability=0.2, delay=9.0)
    truth.clicks.unit = "day"
    for name, values in CAMPAIGN_FEATURES.items():
        effects = rng.normal(0, 0.4, (len(values), 2))
        truth.set_effects(name, list(values), effects - effects.mean(0))
    return truth
