"""Small models and awkward data, shared by the tests."""

import numpy as np
import torch
from torch import nn

import torchhawkes as th
from torchhawkes import kernels
from torchhawkes.core.parameters import quantities

KERNELS = ["exponential", "exponential-pairs", "gaussian", "gaussian-pairs"]
COSTLY = ("weibull-pairs", "gamma-pairs", "tapered-pairs")  # a long quadrature for each two shapes
EVERY_KERNEL = [
    *KERNELS,
    *(
        f"{name}{pairs}"
        for name in ("delayed", "rayleigh", "gamma", "power")
        for pairs in ("", "-pairs")
    ),
    *("weibull", "weibull-pairs", "log_normal", "weibull+exponential"),
    *("tapered", "tapered-pairs"),
    *("triangular", "cutoff", "cutoff-pairs", "histogram", "custom"),
    *("exponential+gaussian", "gaussian+exponential-pairs", "cutoff+rayleigh", "gamma+histogram"),
]


def network(components=1, seed=0):
    """A small neural network from a lag to positive values."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        layers = [nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, components), nn.Softplus()]
    return nn.Sequential(*layers)


def random_kernel(name, num_types, components, rng):
    size = (num_types, num_types, components) if name.endswith("pairs") else components

    def uniform(low, high):
        return rng.uniform(low, high, size)

    return {
        "exponential": lambda: kernels.Exponential(uniform(0.3, 4)),
        "gaussian": lambda: kernels.Gaussian(uniform(-0.2, 2), uniform(0.2, 0.8)),
        "delayed": lambda: kernels.DelayedExponential(uniform(1, 4), uniform(0, 1.5)),
        "rayleigh": lambda: kernels.Rayleigh(uniform(0.2, 1), uniform(0, 1.5)),
        "triangular": lambda: kernels.Triangular(uniform(0, 1), uniform(0.2, 1), uniform(0.2, 2)),
        "gamma": lambda: kernels.Gamma(uniform(0.95, 5), uniform(1, 4)),
        "weibull": lambda: kernels.Distribution(
            "Weibull", scale=uniform(0.3, 1.5), concentration=uniform(0.9, 3)
        ),
        "log_normal": lambda: kernels.Distribution(
            "LogNormal", loc=uniform(-1, 0.5), scale=uniform(0.2, 0.7)
        ),
        "power": lambda: kernels.PowerLaw(uniform(0.1, 1), uniform(1.1, 3)),
        "cutoff": lambda: kernels.PowerLaw(uniform(0.1, 1), uniform(0.2, 2), cutoff=2.7),
        "tapered": lambda: kernels.TaperedPowerLaw(
            uniform(0.1, 1), uniform(0.3, 2), uniform(0.5, 3)
        ),
        "histogram": lambda: kernels.Histogram(np.cumsum(rng.uniform(0.1, 1, components + 1))),
        "custom": lambda: kernels.Custom(network(components), window=2.7),
    }[name.removesuffix("-pairs")]()


def random_model(kernel, num_types=3, components=2, seed=0, baseline=None, impact=None, link=None):
    """``baseline`` and ``impact`` are family names."""
    rng = np.random.default_rng(seed)
    parts = [random_kernel(name, num_types, components, rng) for name in kernel.split("+")]
    shape = parts[0] if len(parts) == 1 else kernels.Sum(*parts)
    full = (num_types, num_types, shape.components)
    adjacency = rng.uniform(0, 1.2 / num_types / shape.components, full)
    rate, rates = rng.uniform(0.2, 1, num_types), rng.uniform(0.2, 1, (3, num_types))
    table = (np.arange(-4, 400, 1.3), rng.normal(size=(311, 2)))
    baseline = {
        None: rate,
        "piecewise": th.baselines.Piecewise([1.0, 4.2], rate=rates),
        "periodic": th.baselines.Periodic(2.3, 3, phase=0.4, rate=rates),
        "covariates": th.baselines.Covariates(*table, rate, rng.normal(0, 0.4, (num_types, 2))),
    }[baseline]
    impact = {
        None: None,
        "exponential": th.marks.Exponential("size", 1.5, slope=0.4, rate=3.0),
        "power": th.marks.Power("size", 1.5, slope=-0.7, rate=3.0),
    }[impact]
    if link:
        adjacency = adjacency * np.resize([-3, 1, 1, -3, -3], full)
    return th.Hawkes(num_types, shape, baseline, adjacency, impact, link)


def awkward_events(num_types=3, size=30, seed=0):
    """Sequences with ties, history, events on both edges, nothing at all, and history alone."""
    rng = np.random.default_rng(seed)
    span = size / 3

    def sequence(times, start, end):
        types = rng.integers(num_types, size=len(times))
        marks = {"size": 2 + np.sin(np.arange(len(times)))}
        return th.Events(times, types, start, end, num_types, marks)

    tied = np.round(rng.uniform(0, span, size) * 2) / 2
    return th.Events.concat(
        [
            sequence([0, *tied, span], 0, span + 0.5),
            sequence([], 0, 2),
            sequence([*rng.uniform(-3, span, size), 1, 1, span], 1, span),
            sequence([span, span], span, span + 1),
            sequence([-1, -0.5], 0, 3),
        ]
    )


def value_and_gradient(function, model):
    """The value, then every gradient, as one flat tensor on the CPU."""
    value = function()
    gradients = torch.autograd.grad(value, list(model.parameters()))
    return torch.cat([value.detach().reshape(1), *(g.flatten() for g in gradients)]).cpu()


TWO_TYPES = th.Hawkes(2, th.kernels.Exponential(2.0), [0.5, 0.3], [[0.3, 0.1], [0.4, 0.2]])


def estimates(model):
    """Every parameter in natural units, as one vector."""
    return torch.cat([part().detach().flatten() for part in quantities(model).values()])


def etas(is_given=True, **space):
    """Space-time ETAS: a truth, or a model whose values are left to the data."""
    values = [0.01, 1.3, 1.0, 0.25, 1.2, 0.5, 1.8, 0.4] if is_given else [None] * 8
    offset, exponent, rate, weight, slope, scale, tail, growth = values
    options = {"scale": scale, "exponent": tail, "growth": growth, "region": (0, 100, 0, 100)}
    kernel, impact = kernels.PowerLaw(offset, exponent), th.marks.Exponential("mag", 3.0, slope)
    return th.Hawkes(1, kernel, rate, weight, impact, space=th.space.PowerLaw(**options | space))
