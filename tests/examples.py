"""Small models and awkward data, shared by the tests."""

import numpy as np
import torch

import torchhawkes as th

KERNELS = ["exponential", "exponential-pairs", "gaussian", "gaussian-pairs"]


def random_model(kernel, num_types=3, components=2, seed=0):
    rng = np.random.default_rng(seed)
    full = (num_types, num_types, components)
    size = full if kernel.endswith("pairs") else components
    if kernel.startswith("exponential"):
        shape = th.kernels.Exponential(rng.uniform(0.3, 4, size))
    else:
        shape = th.kernels.Gaussian(rng.uniform(-0.2, 2, size), rng.uniform(0.2, 0.8, size))
    adjacency = rng.uniform(0, 1.2 / num_types / components, full)
    return th.Hawkes(num_types, shape, rng.uniform(0.2, 1, num_types), adjacency)


def awkward_events(num_types=3, size=30, seed=0):
    """Sequences with ties, history, events on both edges, nothing at all, and history alone."""
    rng = np.random.default_rng(seed)
    span = size / 3

    def sequence(times, start, end):
        return th.Events(times, rng.integers(num_types, size=len(times)), start, end, num_types)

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
