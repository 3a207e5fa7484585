"""The neural layer beside plain torch. The function returns one row of a table."""

import functools
from typing import Any

import torch

import torchhawkes as th
from benchmarks import plain
from benchmarks.timing import Row, duration, peak_megabytes, race

SIZE, LENGTH, TYPES, COMPONENTS = 64, 1024, 16, 4
WAYS = {
    "a loop over events": plain.by_steps,
    "pairs in chunks of 8": functools.partial(plain.by_chunks, size=8),
    **{f"strides of {n}": functools.partial(plain.by_strides, size=n) for n in (16, 32, 64)},
}


def layer(precision: str, validate: bool, device: str) -> Row:
    """The log-likelihood and its gradients in the times and in parameters for each event."""
    generator, dtype = torch.Generator().manual_seed(0), getattr(torch, precision)
    shapes = [(LENGTH + 1, TYPES), (LENGTH, TYPES, COMPONENTS), (LENGTH, COMPONENTS)]
    rates = [0.1 + torch.rand(SIZE, *shape, generator=generator, dtype=dtype) for shape in shapes]
    times = torch.rand(SIZE, LENGTH, generator=generator, dtype=torch.float64).cumsum(1)
    types = torch.randint(TYPES, times.shape, generator=generator)
    times, types, *rates = (x.to(device) for x in (times, types, *rates))
    leaves = [x.requires_grad_() for x in (times, *rates)]

    def step(function: Any) -> tuple[torch.Tensor, ...]:
        values = function(times, types, *rates)
        return values.detach(), *torch.autograd.grad(values.sum(), leaves)

    ours = functools.partial(
        step, functools.partial(th.functional.log_likelihood, validate=validate)
    )
    others = [functools.partial(step, function) for function in WAYS.values()]
    pairs = [pair for other in others for pair in zip(ours(), other(), strict=True)]
    error = max(((a - b).abs().max() / b.abs().max()).item() for a, b in pairs)
    fused, *spent = race(ours, *others, rounds=9)
    gradients = sum(x.nbytes for x in leaves) / 1e6
    own, *used = (peak_megabytes(call) - gradients for call in (ours, *others))
    return {
        "Precision": precision,
        "Checks": "on" if validate else "off",
        "torchhawkes": duration(fused),
        "Plain torch": f"{duration(min(spent))} ({list(WAYS)[spent.index(min(spent))]})",
        "Times faster": f"{min(spent) / fused:.1f}",
        "Extra memory": f"{own:.0f} / {min(used):.0f} MB",
        "Gradients": f"{gradients:.0f} MB",
        "Largest difference": f"{error:.0e}",
    }
