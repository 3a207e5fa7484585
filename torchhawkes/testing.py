"""The contract that every part of a model must keep, as checks that you can run on your own."""

import io
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch.testing import assert_close

from torchhawkes.analysis.diagnostics.goodness import goodness_of_fit
from torchhawkes.core.parameters import learned
from torchhawkes.core.parts import Part
from torchhawkes.data import Events
from torchhawkes.kernels import RKHS
from torchhawkes.loading import load
from torchhawkes.losses import LSE
from torchhawkes.models import Hawkes
from torchhawkes.models.storage import KINDS
from torchhawkes.optim.flat import Flat
from torchhawkes.trainers import LBFGS, fit

NUM_TYPES, NUM_EVENTS = 2, 400
Build = Callable[[], Hawkes]


def check_part(build: Callable[[], Part], end: float | None = None, seed: int = 0) -> None:
    """Run all of `CHECKS` on a kernel, baseline, adjacency, mark's effect, recovery or space.

    The part joins a model of two types, whose other parts are the defaults.

    Args:
        build: Makes a new part at each call, with values from which one can simulate.
        end: The length of that simulation. By default it has about 400 background events.
        seed: The seed of the random numbers. The same seed gives the same result.

    Raises:
        AssertionError: With a note that names the check which failed.

    Example:
        >>> th.testing.check_part(lambda: th.kernels.Rayleigh(scale=0.5, delay=0.2))
    """

    def model() -> Hawkes:
        part = build()
        name = next(name for name, kind in KINDS.items() if isinstance(part, kind))
        parts: dict[str, Any] = {"kernel": RKHS(2.0, 5) if part.is_surface else None, name: part}
        return Hawkes(NUM_TYPES, **parts)

    truth = model()
    events = truth.simulate(end or NUM_EVENTS / truth.baseline.typical().sum().item(), seed)
    for check in CHECKS:
        try:
            check(model, events)
        except AssertionError as error:
            error.add_note(f"{check.__name__}: {(check.__doc__ or check.__name__).splitlines()[0]}")
            raise


@torch.no_grad()
def check_sums(build: Build, events: Events) -> None:
    """Check that the fused ops give the intensity that the parts' own methods define.

    Args:
        build: A function that returns a new model of two types, with the part in it.
        events: Events that were simulated from that model.

    Example:
        >>> th.testing.check_sums(lambda: th.Hawkes(2), th.Hawkes(2).simulate(20))
    """
    if (model := build()).mark_names[
        len(model.impact.names) if model.impact else 0 :
    ] or model.surface:
        return  # the simulation checks a response in space
    times, types = events.times, events.types
    strengths = 1 if model.impact is None else model.impact(model.impact.column(events))
    rows = [
        (model.triggering(time - times)[range(len(times)), :, types].T * strengths).sum(1)
        for time in times[::10]
    ]
    expected = model.baseline.at(times[::10]) + torch.stack(rows)
    if model.is_linear:
        assert_close(model.intensity(events, times[::10]), expected, rtol=1e-6, atol=1e-9)
    logs = model.intensity(events, times)[range(len(times)), types].log().sum()
    assert_close(model(events), logs - model.expected_counts(events).sum(), rtol=1e-7, atol=1e-7)


def check_gradients(build: Build, events: Events) -> None:
    """Check that the gradients of the losses agree with finite differences.

    Args:
        build: A function that returns a new model of two types, with the part in it.
        events: Events that were simulated from that model.

    Example:
        >>> th.testing.check_gradients(lambda: th.Hawkes(2), th.Hawkes(2).simulate(20))
    """
    flat = Flat(learned(model := build()))
    point = flat.read()
    step = 1e-6 * torch.linspace(0.5, 1, len(point)).numpy() * (point > flat.lower)
    losses: list[Any] = [Hawkes.log_likelihood, LSE()]
    for loss in losses[: 2 if model.is_linear and not (model.space or model.surface) else 1]:
        values = []
        for sign in (1, -1, 0):
            flat.write(point + sign * step)
            values.append(loss(model, events))
        slope = flat.gradient(values[2]) @ step
        assert_close(((values[0] - values[1]) / 2).item(), float(slope), rtol=2e-2, atol=1e-10)


def check_simulation(build: Build, events: Events) -> None:
    """Check that simulated events pass the test of fit under the model that they came from.

    Args:
        build: A function that returns a new model of two types, with the part in it.
        events: Events whose end gives the length of the simulation.

    Example:
        >>> th.testing.check_simulation(lambda: th.Hawkes(2), th.Hawkes(2).simulate(20))
    """
    model = build()
    pvalue = goodness_of_fit(model, model.simulate(events.end, 1, sequences=10)).pvalue
    assert pvalue > 1e-4, f"The test of fit has the p-value {pvalue:.2g}."


def check_state(build: Build, events: Events) -> None:
    """Check that after a fit, the state_dict and the model file each give the same likelihood.

    Args:
        build: A function that returns a new model of two types, with the part in it.
        events: Events that were simulated from that model.

    Example:
        >>> th.testing.check_state(lambda: th.Hawkes(2), th.Hawkes(2).simulate(20))
    """
    fitted, fresh, data = build(), build(), io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a few iterations do not converge
        fit(fitted, events, None if fitted.surface else LBFGS(max_iterations=3, progress=False))
    torch.save(fitted.state_dict(), data)
    fresh(events)  # so that anything it caches would be out of date
    fresh.load_state_dict(torch.load(io.BytesIO(data.getvalue()), weights_only=True))
    with tempfile.TemporaryDirectory() as folder:
        fitted.save(Path(folder) / "model")
        for other in (fresh, load(Path(folder) / "model")):
            assert_close(other(events), fitted(events), rtol=1e-9, atol=1e-9)


CHECKS = (check_sums, check_gradients, check_simulation, check_state)
