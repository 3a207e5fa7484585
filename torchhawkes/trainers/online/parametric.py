"""The paper's two comparisons, which learn the weights of known exponentials online."""

import functools

import numpy as np
import torch

from torchhawkes.core.checks import as_numpy, finite_number, positive_number
from torchhawkes.data import Events
from torchhawkes.losses import NLL
from torchhawkes.models import Hawkes
from torchhawkes.trainers.base import Trainer
from torchhawkes.trainers.capabilities import Feature
from torchhawkes.trainers.running import Run, Stop

MAX_WORK = 1e11  # steps times weights
REPORTS = 10
DEFAULT_STEP = 0.01  # of the shortest decay time


class DMD(Trainer):
    """Learn the weights online by dynamic mirror descent, as a baseline for `RKHS`.

    It tracks the intensity, and steps the weights along the gradient of the loss.

    The tracked intensity moves towards what was just seen, then fades as the model says. The model
    needs shared `kernels.Exponential` with ``learn=False``. Every step costs all the weights,
    silent or not, up to 1e11 in all. The result's history is as for `RKHS`.

    Args:
        step: The time δ between two updates. By default a hundredth of the shortest decay time.
            The method's weights are too high by about δ over the decay time.
        learning_rate: A weight's step is this many times Newton's, by a guess at the curvature.
        tracking: How far the tracked intensity moves in a decay time, from 0 to 1.

    References:
        Hall and Willett (2016), *Tracking dynamic point processes on networks*.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(10_000)
        >>> model = th.Hawkes(1, th.kernels.Exponential(1.0, learn=False))
        >>> round(th.fit(model, events, th.trainers.DMD()).model.spectral_radius(), 1)
        0.5
    """

    serves, needs, losses = Feature.NONE, Feature.EXPONENTIALS, (NLL,)

    def __init__(
        self, step: float | None = None, learning_rate: float = 3.0, tracking: float = 0.01
    ) -> None:
        self.step = None if step is None else positive_number("step", step)
        self.learning_rate = positive_number("learning_rate", learning_rate)
        self.tracking = finite_number("tracking", tracking)
        if not 0 <= tracking <= 1:
            raise ValueError(f"tracking={tracking} must lie between 0 and 1.")

    def iterate(self, model: Hawkes, events: Events, run: Run) -> Stop:
        from torchhawkes.trainers.online.tracking import track

        model.initialize(events)
        found, decay = run.resume(), as_numpy(model.kernel.decays())[0, 0]
        events, mask = events.to("cpu"), model.adjacency.mask
        step = self.step or DEFAULT_STEP / decay.max()
        weights = as_numpy(model.adjacency.values).copy()
        if (work := events.duration / step * weights.size) > MAX_WORK:
            raise ValueError(
                f"step={step:g} makes {work:.1e} updates, past {MAX_WORK:.0e}. Raise it."
            )
        baseline = as_numpy(model.baseline.rate).copy()
        allowed = np.ones_like(weights) if mask is None else as_numpy(mask) * 1.0
        rates = as_numpy(events.counts).clip(min=0.5) / events.duration
        rule = (step, self.learning_rate, self.tracking * decay.min())
        seen, losses, counts = np.zeros(model.num_types + 1), np.zeros(REPORTS), np.zeros(REPORTS)
        arrays = (baseline, weights, seen, losses, counts)
        for array, kept in zip(arrays, found.get("arrays", arrays), strict=True):
            array[:] = kept
        state = (baseline, weights, allowed, decay, rates, rule, seen, events.duration)
        for s in range(found.get("sequence", -1) + 1, events.num_sequences):
            own = slice(*events.offsets[s : s + 2])
            window = (events.starts[s].item(), events.ends[s].item())
            track(
                events.times[own].numpy(),
                events.types[own].numpy(),
                *window,
                *state,
                losses,
                counts,
            )
            run.bar.update()
            run.offer(functools.partial(dict, arrays=arrays, sequence=s))
        model.baseline.quantity.assign(torch.from_numpy(baseline))
        model.adjacency.quantity.assign(torch.from_numpy(weights))
        run.passes = 1
        run.history = (losses[counts > 0] / counts[counts > 0]).tolist()
        return Stop(True, f"Learned from {events.num_scored:,} events in one pass.")


class OGD(DMD):
    """Learn the weights online by projected gradient descent. This is `DMD` with no tracking.

    The model needs shared `kernels.Exponential` with ``learn=False``.

    Args:
        step, learning_rate: As in `DMD`.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(10_000)
        >>> model = th.Hawkes(1, th.kernels.Exponential(1.0, learn=False))
        >>> round(th.fit(model, events, th.trainers.OGD()).model.spectral_radius(), 1)
        0.5
    """

    def __init__(self, step: float | None = None, learning_rate: float = 3.0) -> None:
        super().__init__(step, learning_rate, tracking=0.0)
