"""Two studies of the RKHS trainer on a known truth: the size of its step, and its regret."""

import itertools
import os
from collections.abc import Callable, Sequence

import numpy as np
import torch

from torchhawkes.analysis.diagnostics.metrics import l1_error
from torchhawkes.analysis.report import plots
from torchhawkes.core.checks import whole_number
from torchhawkes.data import Events
from torchhawkes.models import Hawkes
from torchhawkes.runtime.progress import progress
from torchhawkes.trainers import RKHS, Stream


def step_errors(
    truth: Hawkes,
    paths: Sequence[Events],
    build: Callable[[Events], Hawkes],
    trainers: Sequence[RKHS],
) -> list[float]:
    """Each trainer's mean L1 error over its model's window."""

    errors = []
    for trainer, events in progress(list(itertools.product(trainers, paths))):
        model = trainer.run(build(events), events).model
        errors.append(l1_error(model, truth, model.kernel.window().item()))
    return np.reshape(errors, (len(trainers), -1)).mean(1).tolist()


@torch.no_grad()
def regret(truth: Hawkes, events: Events, stream: Stream, chunks: int) -> list[tuple[float, float]]:
    """At the end of each chunk, how many nats the stream's scores so far lie below the truth's.

    The chunks grow by equal factors, from a thousandth of the window. The first has no score.
    """
    ends = events.start + events.duration * np.geomspace(1e-3, 1, whole_number("chunks", chunks, 2))
    total, curve = 0.0, []
    for start, end in itertools.pairwise([events.start, *ends.tolist()]):
        if (score := stream.partial_fit(chunk := events.window(start, end))) is not None:
            total += truth.log_likelihood(chunk).item() - score
        curve.append((end, total))
    return curve


def plot_regret(curve: list[tuple[float, float]], path: str | os.PathLike[str]) -> None:
    axes = plots.new_axes()
    axes.set(xscale="log", xlabel="time", ylabel="regret against the truth, in nats")
    axes.plot(*zip(*curve, strict=True))
    plots.save(axes, path)
