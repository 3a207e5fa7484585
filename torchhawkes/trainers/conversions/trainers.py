"""Fitting `Conversions`: the thesis's MM, and two classifiers to compare it with.

- The thesis ignores the links between clicks and conversions, as `links=False` does. Features then
  show only through changes of their mix over time, and plain MM steps are tiny. So after one step,
  L-BFGS goes on with the responsibilities renewed at each point, unless `accelerate=False`.
- A pass is linear in clicks and conversions. Without links, each click's rate is interpolated on a
  grid, to about 1e-6.
- The thesis's factor α is 1, because the data can hardly tell it from p. `scale=None` learns it.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import positive_number, whole_number
from torchhawkes.data import Clicks
from torchhawkes.losses import NLL
from torchhawkes.models.conversions import delays
from torchhawkes.models.conversions.delays import Claims
from torchhawkes.models.conversions.model import Conversions
from torchhawkes.optim import Vector
from torchhawkes.trainers.base import Trainer
from torchhawkes.trainers.checkpoint import Journal
from torchhawkes.trainers.conversions.linear import Linear, by_pieces, minimise
from torchhawkes.trainers.lbfgs import LBFGS
from torchhawkes.trainers.running import Run, Stop

Record = Callable[[float], None]


class ConversionTrainer(Trainer):
    """Fits the clicks by `LBFGS`, then the weights. The history is the latter's loss per click.

    Args:
        regularization: γ, the precision of a normal prior on each weight, and on each slope times
            its feature's standard deviation.
        tolerance: Stop when five iterations gain fewer nats than this times the root of the number
            of weights, which is the size of the likelihood's own noise.
        progress: Show a progress bar once a fit has taken two seconds.
    """

    fits, takes, losses = Conversions, (Clicks,), (NLL,)

    def __init__(
        self,
        regularization: float = 1.0,
        max_iterations: int = 1000,
        tolerance: float = 0.01,
        progress: bool = True,
    ) -> None:
        self.regularization = positive_number("regularization", regularization)
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.tolerance, self.progress = positive_number("tolerance", tolerance), progress

    def iterate(self, model: Conversions, events: Clicks, run: Run) -> Stop:
        def record(loss: float) -> None:
            run.record(loss / len(events))

        model.check(events)
        self.check_clicks(events)
        if not (events.num_conversions and len(events)):
            raise ValueError(f"{events} has nothing to learn from. It needs one of each at least.")
        clicks = events.events.to(model.clicks.device)
        first = LBFGS(progress=self.progress).run(model.clicks, clicks)
        linear = Linear(events, self.regularization)
        run.resume(model.clicks)
        point, converged = self.fit_weights(model, events, linear, record, Journal(run.saver))
        linear.write(point, model)
        run.passes = first.passes + linear.passes
        return (
            Stop(converged) if first.converged else Stop(False, f"For the clicks: {first.message}")
        )

    def limits(self, linear: Linear) -> tuple[int, float]:
        """Of the iterations, and of a gain that counts."""
        return self.max_iterations, self.tolerance * math.sqrt(len(linear.start))

    def check_clicks(self, clicks: Clicks) -> None:
        if len(clicks.unmatched):
            raise ValueError(
                f"{type(self).__name__} needs each conversion's click, which "
                f"{len(clicks.unmatched)} lack. Use th.trainers.ConversionMM."
            )

    @abstractmethod
    def fit_weights(
        self, model: Conversions, clicks: Clicks, linear: Linear, record: Record, journal: Journal
    ) -> tuple[Vector, bool]:
        """The best point of ``linear``, and whether it converged. It sets α, μ and `linked`."""


class DelayedFeedback(ConversionTrainer):
    """Fit `Conversions` by the delayed feedback model, which needs each conversion's click.

    The exact likelihood if each click converts once at most, and every link is known.

    Args:
        regularization, max_iterations, tolerance, progress: As in `ConversionMM`.

    References:
        Chapelle (2014), *Modeling delayed feedback in display advertising*.

    Example:
        >>> clicks = th.Conversions(th.Hawkes(1, None, 5.0, 0.0), 0.3, bits=4).simulate(end=500)
        >>> model = th.fit(th.Conversions(bits=4), clicks, th.trainers.DelayedFeedback()).model
        >>> round(model.probability(clicks).mean().item(), 1)
        0.3
    """

    score = staticmethod(delays.delayed_feedback)

    def fit_weights(
        self, model: Conversions, clicks: Clicks, linear: Linear, record: Record, journal: Journal
    ) -> tuple[Vector, bool]:
        _set_rates(model, 1.0, 0.0, 1.0)
        gain = functools.partial(by_pieces, self.score, Claims.known(clicks))
        objective = functools.partial(linear.loss, gain)
        return minimise(objective, linear.start, *self.limits(linear), record, journal)


class Logistic(DelayedFeedback):
    """Fit `Conversions` by logistic regression, as a baseline for comparisons.

    It counts a conversion that is still pending as none, so it underestimates the probability for
    recent clicks. All clicks get one delay.

    Args:
        regularization, max_iterations, tolerance, progress: As in `ConversionMM`.

    Example:
        >>> clicks = th.Conversions(th.Hawkes(1, None, 5.0, 0.0), 0.3, bits=4).simulate(end=500)
        >>> th.fit(th.Conversions(bits=4), clicks, th.trainers.Logistic()).converged
        True
    """

    score = staticmethod(delays.logistic)


class ConversionMM(ConversionTrainer):
    """Fit `Conversions` by minorisation and maximisation (MM). This is their default trainer.

    It needs no link from a conversion to its click, and uses any links that are known.

    An iteration shares each unmatched conversion out among the clicks before it, sets μ and α in
    closed form, and runs L-BFGS on the weights. It never lowers the penalised likelihood.

    Args:
        regularization: The precision of a normal prior on each weight, and on each slope times its
            feature's standard deviation.
        max_iterations: The most iterations to run. A fit that reaches them warns.
        tolerance: Stop when five iterations gain fewer nats than this times the root of the number
            of weights, which is the size of the likelihood's own noise.
        progress: Show a progress bar once a fit has taken two seconds.
        links: False ignores the links that the data has, as the thesis does.
        accelerate: With unmatched conversions the plain steps are tiny. So after one, L-BFGS goes
            on with the shares renewed at every point, which gives the likelihood's own gradient.

    References:
        Tran (2015), *Efficient inference algorithms for network activities*, chapter 5.

    Example:
        >>> clicks = th.Conversions(th.Hawkes(1, None, 5.0, 0.0), 0.3, bits=4).simulate(end=500)
        >>> th.fit(th.Conversions(bits=4), clicks, th.trainers.ConversionMM()).converged
        True
    """

    rank = 9

    def __init__(
        self,
        regularization: float = 1.0,
        max_iterations: int = 1000,
        tolerance: float = 0.01,
        progress: bool = True,
        links: bool = True,
        accelerate: bool = True,
    ) -> None:
        super().__init__(regularization, max_iterations, tolerance, progress)
        self.links, self.accelerate = links, accelerate

    def check_clicks(self, clicks: Clicks) -> None:
        """It takes any."""

    def fit_weights(
        self, model: Conversions, clicks: Clicks, linear: Linear, record: Record, journal: Journal
    ) -> tuple[Vector, bool]:
        steps = _Minoriser(clicks if self.links else clicks.unlinked(), linear, model)
        found = {} if self.accelerate else journal.saver.found
        limits, point, converged = self.limits(linear), linear.start, False
        if not len(steps.clicks.unmatched) and not model.learns_scale:  # one step is exact
            point, converged = minimise(steps.surrogate(point), point, *limits, record, journal)
        else:
            point, steps.rates, losses = found.get("steps", (point, steps.rates, []))
            for loss in losses:
                record(loss)
            for _ in range(len(losses), 1 if self.accelerate else self.max_iterations):
                point = minimise(steps.surrogate(point), point, 20, limits[1])[0]
                losses.append(steps.loss(np.append(point, steps.extras()))[0])
                record(losses[-1])
                if converged := len(losses) > 5 and losses[-6] - losses[-1] < limits[1]:
                    break
                if journal.saver.is_due and not self.accelerate:
                    journal.saver.save({"steps": (point, steps.rates, losses)})
            if self.accelerate:
                both, converged = minimise(
                    steps.loss, np.append(point, steps.extras()), *limits, record, journal
                )
                point = both[:-3]
                steps.rates = steps.natural(torch.from_numpy(both[-3:])).tolist()
        _set_rates(model, *steps.rates)
        return point, converged


class _Minoriser:
    """MM's steps. Its ``rates`` are α, μ, and the share of links that are known."""

    def __init__(self, clicks: Clicks, linear: Linear, model: Conversions) -> None:
        self.clicks, self.linear, self.known = clicks, linear, Claims.known(clicks)
        self.count, self.duration = self.known.counts.sum().item(), clicks.events.duration
        strays, total = len(clicks.unmatched), clicks.num_conversions
        self.learns_scale, self.size = model.learns_scale, math.sqrt(total)
        self.rates = [model.scale.item(), 0.1 * strays / self.duration, self.count / total]

    def surrogate(self, point: Vector) -> Callable[[Vector], tuple[float, Vector]]:
        """The E-step and the closed forms. The result is the loss that is left for the weights."""
        scores, claims = self.linear.scores(point).requires_grad_(), self.known
        (scale, background, linked), strays = self.rates, 0.0
        if len(self.clicks.unmatched):
            rates = self._unmatched(scores, scores.new_tensor(self.rates))
            (slopes,) = torch.autograd.grad(rates.log().sum(), scores)
            scores, strays = scores.detach(), (background / rates).sum().item()
            # The gradient of Σ log λ is B (1 − p) and B − r C, in the thesis's sums B and C.
            counts = slopes[:, 0].clamp(min=0) / (-scores[:, 0]).sigmoid().clamp(min=1e-300)
            lags = (counts - slopes[:, 1]).clamp(min=0) * (-scores[:, 1]).exp()
            claims = Claims(claims.counts + counts, claims.delays + lags, claims.waits)
        children = self.clicks.num_conversions - strays
        if self.learns_scale:
            scale = children / delays.expected(scores, claims.waits).sum().item()
        linked = self.count / children if children > 0 else linked
        self.rates = [scale, strays / self.duration, linked]
        score = functools.partial(delays.thinned, scale=torch.tensor(scale, dtype=torch.float64))
        return functools.partial(self.linear.loss, functools.partial(by_pieces, score, claims))

    def extras(self) -> Vector:
        """`rates`, free of bounds and at about unit curvature."""
        scale, background, linked = self.rates
        odds = math.log(linked / (1 - linked)) if 0 < linked < 1 else 0.0
        return np.array(
            [
                math.log(scale) * self.size,
                (4 * background * self.duration) ** 0.5,
                odds * self.size / 2,
            ]
        )

    def natural(self, extras: Tensor) -> Tensor:
        """The inverse of `extras`, for those of `rates` that are learned."""
        found = torch.stack(
            [
                (extras[0] / self.size).exp(),
                extras[1].square() / (4 * self.duration),
                (2 * extras[2] / self.size).sigmoid(),
            ]
        )
        is_learned = torch.tensor([self.learns_scale, True, 0 < self.rates[2] < 1])
        return found.where(is_learned, found.new_tensor(self.rates))

    def loss(self, both: Vector) -> tuple[float, Vector]:
        """The penalised negative log-likelihood at a point followed by its `extras`."""
        extras = torch.tensor(both[-3:], requires_grad=True)

        def gain(scores: Tensor) -> tuple[float, Tensor]:
            rates, scores = self.natural(extras), scores.requires_grad_()
            rest = self._unmatched(scores, rates).log().sum() - rates[1] * self.duration
            rest = rest + (self.count * rates[2].log() if self.count else 0)
            rest.backward()
            value, slopes = by_pieces(
                lambda own, claims: delays.thinned(own, claims, self.natural(extras)[0]),
                self.known,
                scores.detach(),
            )
            return value + rest.item(), slopes if scores.grad is None else slopes + scores.grad

        value, gradient = self.linear.loss(gain, both[:-3])
        assert extras.grad is not None
        return value, np.append(gradient, -extras.grad.numpy())

    def _unmatched(self, scores: Tensor, rates: Tensor) -> Tensor:
        triggered = delays.arrivals(scores, self.clicks, torch.from_numpy(self.clicks.unmatched))
        return rates[1] + (1 - rates[2]) * rates[0] * triggered


def _set_rates(model: Conversions, *values: float) -> None:
    for buffer, value in zip((model.scale, model.background, model.linked), values, strict=True):
        buffer.fill_(value)
