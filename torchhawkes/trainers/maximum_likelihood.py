"""The trainer for models of your own."""

import math
from typing import Any

from torchhawkes.core.checks import positive_number, whole_number
from torchhawkes.core.parameters import learned
from torchhawkes.data import Observations
from torchhawkes.losses import NLL
from torchhawkes.models import Model
from torchhawkes.optim import Vector
from torchhawkes.optim.flat import Flat
from torchhawkes.trainers.base import Trainer
from torchhawkes.trainers.capabilities import Feature
from torchhawkes.trainers.descent import ROUNDED_SLOPE, STUCK
from torchhawkes.trainers.results import Status
from torchhawkes.trainers.running import Run, Stop


class MaximumLikelihood(Trainer):
    """Maximise any `Model`'s ``log_likelihood`` by L-BFGS, within its parameters' bounds.

    `fit` chooses it for a model of your own. Rounded times are spread evenly within their ticks.

    Args:
        max_iterations: The most iterations to run. A fit that reaches them warns.
        tolerance: Stop when an iteration gains less than about this many nats per event.
        seed: For the rounded times.
        progress: Show a progress bar once a fit has taken two seconds.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(500)
        >>> th.fit(th.Hawkes(1), events, th.trainers.MaximumLikelihood()).converged
        True
    """

    fits, takes, completes, losses, rank = Model, (Observations,), True, (NLL,), 99
    serves, records_start = Feature.GRADIENTS & ~Feature.ONSET, True

    def __init__(
        self,
        max_iterations: int = 2000,
        tolerance: float = 1e-12,
        seed: int = 0,
        progress: bool = True,
    ) -> None:
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.tolerance = positive_number("tolerance", tolerance)
        self.seed, self.progress = whole_number("seed", seed, 0), progress

    def observed(self, model: Model, data: Observations) -> Any:
        model.check(data := model.comparable(data, self.seed))
        return model.observed(data)

    def iterate(self, model: Model, events: Any, run: Run) -> Stop:
        from scipy.optimize import Bounds, minimize

        def loss(point: Vector) -> tuple[float, Vector]:
            flat.write(point)
            run.passes += 1
            value = -model.log_likelihood(events) / max(1, events.num_scored)
            if value.isfinite():
                return value.item(), flat.gradient(value)
            if not run.history:
                raise ValueError(f"The loss is {value.item()} at the starting values. Give others.")
            return run.history[0] + 1, 0 * point  # from which the line search steps back

        def record(intermediate_result: Any) -> None:
            flat.write(intermediate_result.x)
            run.record(intermediate_result.fun)
            run.offer(dict)

        model.initialize(events)
        run.resume()
        flat = Flat(learned(model))
        run.history += [loss(flat.read())[0]] * (not run.history)
        limits = {"maxiter": run.left, "maxfun": math.inf, "ftol": self.tolerance, "gtol": 0}
        found = minimize(
            loss,
            flat.read(),
            method="L-BFGS-B",
            jac=True,
            bounds=Bounds(flat.lower, flat.upper),
            callback=record,
            options=limits,
        )
        flat.write(found.x)
        derivs = (found.x - found.jac).clip(flat.lower, flat.upper) - found.x
        if abs(derivs).max() < ROUNDED_SLOPE:
            return Stop(True)
        return Stop(False, STUCK, Status.STUCK) if run.left > 0 else Stop(False)
