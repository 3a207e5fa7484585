"""The negative log-likelihood and the least-squares error, computed exactly."""

from abc import ABC, abstractmethod

from torch import Tensor, nn

from torchhawkes.data import Events
from torchhawkes.models import Hawkes


class Loss(nn.Module, ABC):
    """A sum over sequences, divided by the data's size."""

    def forward(self, model: Hawkes, events: Events) -> Tensor:
        model.check(events)
        return self.total(model, events) / self.size(events)

    @abstractmethod
    def total(self, model: Hawkes, events: Events) -> Tensor:
        """The sum over the sequences."""

    @abstractmethod
    def size(self, events: Events) -> float:
        """What `total` is divided by."""

    def scale(self, events: Events) -> float:
        """The loss's natural size. Divided by it, its changes do not depend on the unit of time."""
        return 1.0


class NLL(Loss):
    """``-log_likelihood / N``, in nats per scored event. With no events, N counts as one."""

    def total(self, model: Hawkes, events: Events) -> Tensor:
        return -model.log_likelihood(events)

    def size(self, events: Events) -> float:
        return max(1, events.num_scored)


class LeastSquares(Loss):
    """What the exact and the stratified least-squares error have in common."""

    def size(self, events: Events) -> float:
        if events.duration == 0:
            raise ValueError("events has a window of length 0. Pass an end after the start.")
        return events.duration

    def scale(self, events: Events) -> float:
        """How far the best Poisson process lowers the error."""
        return (events.counts.double() / events.duration).square().sum().item()

    @staticmethod
    def baseline_total(rate: Tensor, events: Events) -> Tensor:
        """The terms that hold the baseline alone."""
        return (rate * (rate * events.duration - 2 * events.counts)).sum()


class LSE(LeastSquares):
    r"""The least-squares error, over the total observed time :math:`T`.

    .. math:: \Big(\sum_i \int \lambda_i^2 - 2 \sum_n \lambda_{\mathrm{type}_n}(t_n)\Big) / T

    Example:
        >>> from torchhawkes.kernels import Exponential
        >>> model = Hawkes(1, Exponential(decay=2.0), baseline=0.5, adjacency=0.5)
        >>> round(LSE()(model, Events([0, 1, 1, 2.5], end=4)).item(), 8)
        -0.02344311
    """

    def total(self, model: Hawkes, events: Events) -> Tensor:
        rate, response = model.baseline.rate, model.response()
        mixed = 2 * response.integral(events, rate)
        return self.baseline_total(rate, events) + mixed + response.least_squares(events)
