"""For each part that goes beyond a plain model: a true model, and its unfitted twin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import torchhawkes as th
from torchhawkes import baselines, kernels, marks, recovery

MAPS = {"people": np.log([[1.0, 2.0], [6.0, 3.0], [1.0, 0.5]]), "shops": [[0, 1], [1, 0], [1, 1]]}
REGION = (0, 30, 0, 20)


class Case(NamedTuple):
    """``parts(true)`` gives the arguments of `Hawkes`, with their values or without."""

    parts: Callable[[bool], dict[str, Any]]
    rate: float  # roughly, of all events in a sequence
    num_types: int = 1
    window: float | None = None  # of each of many sequences
    others: Callable[[], dict[str, Any]] = dict  # the parts that this one builds on

    def truth(self, **others):
        given = {
            "kernel": kernels.Exponential(4.0),
            "baseline": 1.0,
            "adjacency": 0.5 / self.num_types,
        }
        return th.Hawkes(self.num_types, **given | self.parts(True) | others)

    def blank(self):
        return th.Hawkes(self.num_types, **self.parts(False))

    def plain(self):
        """The unfitted twin without the part."""
        return th.Hawkes(self.num_types, **self.others())

    def events(self, size, seed=0, **others):
        truth, end = self.truth(**others), size / self.rate
        if self.window is None:
            return truth.simulate(end, seed)
        count = round(end / self.window)
        ages = {"age": np.random.default_rng([seed, 1]).normal(size=count)}
        blank = th.Events(
            [], end=0.0, num_sequences=count, num_types=self.num_types, covariates=ages
        )
        return truth.simulate(self.window, seed, history=blank)


def _if(true, **values):
    return values if true else {}


def _cycles(true):
    day = baselines.Periodic(10, 3, **_if(true, rate=[0.5, 1.0, 1.5]))
    return {"baseline": day * baselines.Periodic(70, 2, **_if(true, rate=[1.0, 0.6]))}


def _sum(true):
    heat = baselines.Covariates(
        np.arange(0, 1e6, 25), np.sin(np.arange(40_000)), **_if(true, rate=0.5, coefficients=1.5)
    )
    return {"baseline": heat + baselines.Periodic(10, 2, **_if(true, rate=[0.2, 0.8]))}


def _latent(regimes=None, shared=False, **values):
    def parts(true):
        return {"baseline": baselines.Latent(regimes, shared, **_if(true, rate=1.0, **values))}

    return parts


def _by_sequence(true):
    values = _if(true, spread=0.5, rate=1.0, coefficients=0.4)
    return {"baseline": baselines.BySequence(["age"], center=[0.0], **values)}


def _recovery(true):
    shares = [[0.1], [0.2], [0.7]]
    own = recovery.Piecewise([0.1, 0.3], shares=shares, **_if(true, factors=[0.2, 1.5]))
    return {"recovery": own}


def _spline(true):
    ages, shares = np.geomspace(0.05, 1.5, 11), np.full((12, 1), 1 / 12)
    return {"recovery": recovery.Spline(3, ages, shares=shares, **_if(true, logs=[-2.0, 0.3]))}


def _link(name):
    return lambda true: {"link": name, **_if(true, adjacency=[[-0.4, 0.2], [0.15, -0.3]])}


def _marks(true):
    size = marks.Power("size", 1.0, rate=4.0, **_if(true, slope=0.8))
    venue = marks.Categorical("venue", ["lit", "dark", "otc"], **_if(true, factors=[0.4, 1.3]))
    return {"impact": size * venue}


def _by_pair(true):
    own = kernels.Exponential(**_if(true, decay=4.0))
    late = kernels.Gaussian(**_if(true, mean=2.0, std=0.3))
    slow = kernels.Gamma(**_if(true, concentration=3.0, rate=4.0))
    return {"kernel": kernels.ByPair([[own, slow], [late, None]]), **_if(true, adjacency=0.35)}


def _maps(true):
    towns = th.space.Covariates(MAPS, **_if(true, coefficients=[1.0, -0.5]))
    return {"space": th.space.Gaussian(region=REGION, background=towns, **_if(true, scale=0.3))}


def _detection(true):
    impact = marks.Exponential("mag", 2.0, **_if(true, slope=1.6))
    values = _if(true, duration=0.02, slope=0.9, width=0.2, b=1.0)
    hiding = marks.Detection(least=2.0, large=3.5, first=1e-5, **values)
    kernel = kernels.PowerLaw(**_if(true, offset=0.01, exponent=1.4))
    return {"impact": impact, "detection": hiding, "kernel": kernel, **_if(true, adjacency=0.2)}


CASES = {
    "product": Case(_cycles, 1.6),
    "sum": Case(_sum, 2.6),
    "latent": Case(_latent(spread=0.5, timescale=40.0), 2.0),
    "regimes": Case(_latent(2, spread=1.2, timescale=[40.0, 25.0]), 2.0),
    "common cause": Case(_latent(None, True, spread=0.6, timescale=20.0), 4.0, 2),
    "by sequence": Case(_by_sequence, 2.0, window=20.0),
    "piecewise recovery": Case(_recovery, 1.7),
    "spline recovery": Case(_spline, 1.7),
    "exp": Case(_link("exp"), 1.9, 2),
    "softplus": Case(_link("softplus"), 1.9, 2),
    "marks": Case(_marks, 2.3, others=lambda: {"impact": marks.Power("size")}),
    "by pair": Case(_by_pair, 4.4, 2, others=lambda: {"kernel": kernels.Gamma()}),
    "maps": Case(_maps, 2.0, others=lambda: {"space": th.space.Gaussian(region=REGION)}),
    "detection": Case(
        _detection,
        2.0,
        others=lambda: {"kernel": kernels.PowerLaw(), "impact": marks.Exponential("mag")},
    ),
}
