"""Monte Carlo EM for counts per interval (Tran, 2015, chapter 4).

- The sampler. A move is judged by the event's neighbours, about eight on each side. Anything
  farther acts through one sampled parent, so nothing is cut off and a long memory costs no more. A
  move passes about 128 events at most, so bins with many thousands of events mix slowly.
- Stopping. The iterates end in a cloud, and the estimate is the mean of their later half. That half
  is cut into four runs. The fit stops when, for each parameter, the variance between the runs'
  means is at most `tolerance` times that within them.
- The prior. Dense weights get a weak normal prior, with a standard deviation of 1 / √(D K), since
  wide bins say little about single weights. `prior=0` gives the thesis's estimator.
"""

from typing import Any

import numpy as np
from torch import Tensor

from torchhawkes.core.checks import positive_number, whole_between, whole_number
from torchhawkes.core.parameters import fitted
from torchhawkes.data import Counts, Events
from torchhawkes.losses import NLL
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.models.imputation import sampler as imputations
from torchhawkes.optim import Vector
from torchhawkes.optim.flat import Flat, joined
from torchhawkes.trainers.base import Trainer, checked_penalty
from torchhawkes.trainers.capabilities import Feature, features
from torchhawkes.trainers.descent import Descent
from torchhawkes.trainers.lbfgs import LBFGS
from torchhawkes.trainers.newton import Newton
from torchhawkes.trainers.proximal import Proximal
from torchhawkes.trainers.running import Run, Stop

M_STEP_ITERATIONS, M_STEP_NATS = 20, 10.0  # the tolerance of `LBFGS` has a wide margin
LEAST_BLOCKS = 16
MAX_SAMPLES = 100_000


class MCEM(Trainer):
    """Fit `Counts` or rounded times by Monte Carlo EM: impute times, fit those, and repeat.

    The iterates settle into a cloud around the maximum, and the estimate is the mean of their later
    half. The result's history is the loss per event of each imputation, and is noisy.

    Args:
        seed: The seed of the random numbers. The same seed gives the same result.
        imputation: ``"gibbs"``, which is exact, or one of the biased rules of `impute`.
        sweeps: How many sweeps the Gibbs sampler makes between two imputations.
        samples: Imputations in an iteration. More make the cloud smaller.
        max_iterations: The most iterations to run. A fit that reaches them warns.
        tolerance: The later half is cut into four runs. Stop when, for each of the model's
            parameters, the variance between their means is at most this times that within them.
        prior: Wide bins leave single weights very uncertain. So those of a dense adjacency get a
            normal prior, with a standard deviation of 1 / √(D K), or less for a rare target. Its
            precision is multiplied by this, and by the share of the events that is censored. Zero
            gives the thesis's maximum likelihood.
        keep: How many imputations to return, as the result's ``imputed``.
        penalty: One of `penalties`. The mean of the iterates has few exact zeros.
        progress: Show a progress bar once a fit has taken two seconds.

    References:
        Tran (2015), *Efficient inference algorithms for network activities*, chapter 4.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(2000)
        >>> counts = th.Counts(np.arange(2001), np.histogram(events.times, np.arange(2001))[0])
        >>> round(th.fit(th.Hawkes(1), counts, th.trainers.MCEM()).model.spectral_radius(), 1)
        0.5
    """

    takes, completes = (Counts, Events), True
    serves = (
        Feature.GRADIENTS & ~(Feature.LINK | Feature.NONLINEAR | Feature.SPACE) | Feature.PENALTIES
    )
    conflicts = (Feature.OWN_WEIGHTS | Feature.GROUP, Feature.OWN_WEIGHTS | Feature.NUCLEAR)
    losses, rank = (NLL,), 8

    def __init__(
        self,
        seed: int = 0,
        imputation: str = "gibbs",
        sweeps: int = 4,
        samples: int = 1,
        max_iterations: int = 2000,
        tolerance: float = 0.5,
        prior: float = 1.0,
        keep: int = 0,
        penalty: Penalty | None = None,
        progress: bool = True,
    ) -> None:
        self.seed, self.keep = whole_number("seed", seed, 0), whole_number("keep", keep, 0)
        self.imputation = imputations.check_method(imputation)
        self.sweeps = whole_number("sweeps", sweeps)
        self.samples = whole_between(1, MAX_SAMPLES)("samples", samples)
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.tolerance = positive_number("tolerance", tolerance)
        self.prior = positive_number("prior", prior) if prior else 0.0
        self.penalty, self.progress = checked_penalty(penalty), progress

    def iterate(self, model: Hawkes, events: Events | Counts, run: Run) -> Stop:
        run.data = events = events.intervals()
        imputer = imputations.Imputer(events, self.imputation, self.seed)
        model.initialize(imputer.current().to(model.device))
        if hidden := float(np.mean(events.lows < events.highs)):
            loss = _Posterior(hidden * self.prior * self.samples) if self.prior else NLL()
            tolerance = M_STEP_NATS / (len(events) * self.samples)
            solver = self._solver(model, loss, M_STEP_ITERATIONS, tolerance, progress=False)
            stop = self._settle(model, imputer, solver, run)
        else:
            solver = self._solver(model, progress=self.progress)
            solver.checkpoint = self.checkpoint
            result = solver.run(model, imputer.draw(model, 0))
            run.history, run.passes = result.history, result.passes
            stop = Stop(result.converged, result.message, result.status)
        run.imputed = [imputer.draw(model, imputations.BURN_IN) for _ in range(self.keep)]
        return stop

    def _settle(
        self, model: Hawkes, imputer: imputations.Imputer, solver: Descent, run: Run
    ) -> Stop:
        def state() -> dict[str, Any]:
            kept = (trace.origin, trace.length, trace.blocks)
            return {"unsettled": unsettled, "imputer": imputer.state(), "trace": kept}

        trace, found = _Trace(model), run.resume()
        unsettled = found.get("unsettled", "the parameters")
        if found:
            imputer.restore(found["imputer"])
            trace.origin, trace.length, trace.blocks = found["trace"]
        else:
            imputer.draw(model, imputations.BURN_IN // 4)
        while unsettled and run.left > 0:
            draws = [imputer.draw(model, self.sweeps) for _ in range(self.samples)]
            pooled = Events.concat(draws) if len(draws) > 1 else draws[0]
            run.record((result := solver.run(model, pooled)).history[-1])
            run.passes += (result.passes + self.sweeps) * self.samples
            if ratios := trace.add():
                worst = max(ratios, key=ratios.__getitem__)
                unsettled = worst if ratios[worst] > self.tolerance else ""
            if unsettled:
                run.offer(state)
        trace.write_mean()
        message = (
            f"After max_iterations={self.max_iterations}, {unsettled} still drifted. Raise that. "
            "Bins much wider than the kernel say little of its shape: use learn=False."
        )
        return Stop(False, message) if unsettled else Stop(True)

    def _solver(self, model: Hawkes, *arguments: Any, progress: bool = False) -> Descent:
        kind: type[Descent] = LBFGS if self.penalty.is_smooth(signed=False) else Proximal
        if not (self.prior or Newton.objection(features(model, self.penalty))):
            kind = _Climb
        solver = kind(*arguments)
        solver.penalty, solver.progress = self.penalty, progress
        return solver


class _Climb(Newton):
    """Each iteration goes on from the last, so it need not look for other optima."""

    restarts = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.tolerance /= 1000  # since Newton's has no margin


class _Posterior(NLL):
    """With the prior of dense weights, whose precision is multiplied by ``precision``."""

    def __init__(self, precision: float) -> None:
        super().__init__()
        self.precision = precision

    def total(self, model: Hawkes, events: Events) -> Tensor:
        total, adjacency = super().total(model, events), model.adjacency
        if not (adjacency.is_direct and adjacency.quantity.raw.requires_grad):
            return total
        return total - self.precision * adjacency.quantity.log_prior(adjacency.values)


class _Trace(Flat):
    """The iterates' sums and squares over blocks, which merge as they grow in number."""

    def __init__(self, model: Hawkes) -> None:
        super().__init__(fitted(model))
        self.origin, self.length = self._read(), 2
        self.blocks: list[Vector] = []  # each [3, P]: the number, the sums and the squares

    def add(self) -> dict[str, float] | None:
        """Note the model's values. At a block's end, return each parameter's ratio of variances."""
        if not self.blocks or self.blocks[-1][0, 0] == self.length:
            if len(self.blocks) == 2 * LEAST_BLOCKS:
                pairs = zip(self.blocks[::2], self.blocks[1::2], strict=True)
                self.blocks, self.length = [a + b for a, b in pairs], 2 * self.length
            self.blocks.append(np.zeros((3, len(self.origin))))
        self.blocks[-1] += (self._read() - self.origin) ** np.arange(3)[:, None]
        if len(self.blocks) < LEAST_BLOCKS or self.blocks[-1][0, 0] < self.length:
            return None
        later = self.blocks[-4 * (len(self.blocks) // 8) :]
        number, sums, squares = np.reshape(later, (4, -1, *later[0].shape)).sum(1).swapaxes(0, 1)
        means = sums / number
        between, within = means.var(0, ddof=1), (squares / number - means**2).mean(0)
        # A drift of under a thousandth is none, even if nothing is random.
        total = np.maximum(between + within, 1e-6 * (self.origin + means[0]) ** 2) + 1e-300
        shares = [(between / total)[piece].mean() for piece in self.pieces.values()]
        return {n: x / max(1 - x, 1e-9) for n, x in zip(self.parts, shares, strict=True)}

    def write_mean(self) -> None:
        number, sums, _ = np.sum(self.blocks[len(self.blocks) // 2 :], 0)
        means = self.origin + sums / number
        means[np.abs(means) < 1e-12 * np.abs(self.origin)] = (
            0  # rounding must not take it below zero
        )
        for part, value in self.split(means).items():
            part.assign(value)

    def _read(self) -> Vector:
        return joined(part() for part in self.pieces)
