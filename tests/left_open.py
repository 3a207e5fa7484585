"""Models that leave settings to the data, and events to settle them from."""

import torch

import torchhawkes as th
from torchhawkes import kernels

_COUNT = torch.arange(150.0, dtype=torch.float64)
EVENTS = th.Events(
    5 + _COUNT.sin().abs().pow(5).cumsum(0),
    ["ab"[n % 3 // 2] for n in range(150)],
    start=5,
    marks={
        "mag": 3 + (2 * _COUNT).cos().square(),
        "x": (_COUNT / 9).sin(),
        "y": (_COUNT / 7).cos(),
    },
)
PARTS = {
    "reference": lambda: {"impact": th.marks.Exponential("mag")},
    "power": lambda: {"impact": th.marks.Power("mag")},
    "cutoff": lambda: {"kernel": kernels.PowerLaw(cutoff="span")},
    "histogram": lambda: {"kernel": kernels.Histogram(bins=3)},
    "changes": lambda: {"baseline": th.baselines.Piecewise(pieces=2)},
    "region": lambda: {"space": th.space.PowerLaw()},
    "community": lambda: {
        "adjacency": th.adjacency.Community(2),
        "kernel": kernels.Exponential(2.0, False),
    },
    "rkhs marks": lambda: {
        "kernel": kernels.RKHS(points=4),
        "impact": th.marks.RKHS("mag", points=2),
    },
    "rkhs space": lambda: {"kernel": kernels.RKHS(points=4), "space": th.space.RKHS(points=2)},
}


def build(name):
    return th.Hawkes(2, **PARTS[name]())
