"""The negative log-likelihood and the least-squares error, computed exactly."""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchhawkes.core.checks import one_of, positive_number
from torchhawkes.data import Bins, Counts, Data, Events, Totals
from torchhawkes.losses.lag_statistics import LagStatistics, LagSum
from torchhawkes.models import Hawkes, intensities, store_sums
from torchhawkes.models.baselines import Baseline
from torchhawkes.models.responses import picking
from torchhawkes.models.responses.gram import Gram
from torchhawkes.models.responses.window import Response
from torchhawkes.ops.precision import without_autocast


class Loss(nn.Module, ABC):
    """The base of all losses: a sum over the sequences, divided by the data's size.

    A loss is a torch module. Call it as ``loss(model, events)``. A subclass defines `total` and
    `size`, and every trainer that follows gradients can then minimise it.

    Example:
        >>> class Total(th.losses.Loss):
        ...     def total(self, model, events):
        ...         return -model.log_likelihood(events)
        ...
        ...     def size(self, events):
        ...         return 1.0
        >>> Total()(th.Hawkes(1, baseline=1.0, adjacency=0.0), th.Events([1.0], end=3.0)).item()
        3.0
    """

    is_random: ClassVar[bool] = False  # whether each call gives a fresh estimate
    takes_bins: ClassVar[bool] = False  # whether it scores counts by their bins
    needs_bins: ClassVar[bool] = False  # whether it does so even for a model with no counting part

    @without_autocast
    def forward(self, model: Hawkes, events: Data) -> Tensor:
        """Compute the loss of ``model`` on ``events``, as a scalar that can be differentiated."""
        events = self.observed(model, events)
        self.check(model)
        return store_sums.total(model, events, self.total) / self.size(events)

    def observed(self, model: Hawkes, data: Any) -> Any:
        """``data`` as this loss scores them, after a check that they suit the model."""
        model.check_data(data)
        if isinstance(data := model.observed(data), Bins) and not self.takes_bins:
            raise ValueError(f"The {type(self).__name__} needs exact times. Use the BinnedNLL.")
        return data

    @abstractmethod
    def total(self, model: Hawkes, events: Events) -> Tensor:
        """The sum over the sequences."""

    @abstractmethod
    def size(self, events: Data | Totals) -> float:
        """What `total` is divided by."""

    def scale(self, events: Data | Totals) -> float:
        """The loss's natural size. Divided by it, its changes do not depend on the unit of time."""
        return 1.0

    def check(self, model: Hawkes) -> None:
        """Raise unless this loss serves all of the model's parts."""

    def exact(self) -> "Loss":
        """The loss that this one estimates. Unless it is random, that is itself."""
        return self

    def for_training(self, full_batch: bool) -> "Loss":
        """A loss with the same minimum, in the form that suits an optimiser best."""
        return self


class NLL(Loss):
    r"""The exact negative log-likelihood, in nats per scored event.

    .. math:: \left(\sum_i \int \lambda_i - \sum_n \log \lambda_{\mathrm{type}_n}(t_n)\right) / N

    This is the loss that `fit` minimises by default. It serves every part of a model. With no
    events, N counts as one.

    Example:
        >>> model = th.Hawkes(1, th.kernels.Exponential(decay=2.0), baseline=0.5, adjacency=0.5)
        >>> loss = th.losses.NLL()(model, th.Events([0, 1, 1, 2.5], end=4))
        >>> loss.backward()
        >>> round(loss.item(), 4)
        1.5183
    """

    takes_bins = True

    def total(self, model: Hawkes, events: Events) -> Tensor:
        return -model.log_likelihood(events)

    def size(self, events: Data | Totals) -> float:
        return max(1, events.num_scored)

    def for_training(self, full_batch: bool) -> Loss:
        return _FiniteNLL() if type(self) is NLL else self


class _FiniteNLL(NLL):
    """Finite even where inhibition makes an event impossible.

    At the maximum likelihood Σ 1/λ is at most the observed time T, so no event has an intensity
    below 1/T. Only far below that is the logarithm changed.
    """

    def total(self, model: Hawkes, events: Events) -> Tensor:
        has_own = type(model).log_likelihood is not Hawkes.log_likelihood  # as a subclass may
        if has_own or isinstance(events, Bins):
            return super().total(model, events)
        return -intensities.log_likelihood(model, events, 0.01 / (events.duration or 1))


class BinnedNLL(NLL):
    r"""The negative log-likelihood of `Counts`, in nats per scored count.

    .. math:: -\sum_b \log P(y_b \mid y_1, \ldots, y_{b - 1}) / B

    The law P is the model's ``counting`` part, such as `counting.NegativeBinomial`, and by default
    Poisson's. Its mean comes from the baseline and the earlier bins, with the kernel spread over
    them. A call costs the same however many events the bins hold.

    Example:
        >>> model = th.Hawkes(1, baseline=2.0, adjacency=0.0)
        >>> round(th.losses.BinnedNLL()(model, th.Counts([0, 1], [0])).item(), 9)
        2.0
    """

    needs_bins = True

    def observed(self, model: Hawkes, data: Any) -> Any:
        if not isinstance(data, Counts | Bins):
            raise ValueError(
                "The BinnedNLL scores counts. Use th.Counts.censor(events, edges), or the NLL."
            )
        return super().observed(model, data.binned(model.device))


def levels_of(baseline: Baseline, events: Events) -> Tensor:
    """Those of `Baseline.on`. A steady baseline is spared the cutting of the windows."""
    return baseline.levels() if baseline.is_steady else baseline.on(events).levels


class LeastSquares(Loss):
    """What the exact and the stratified least-squares error have in common."""

    def size(self, events: Data | Totals) -> float:
        if events.duration == 0:
            raise ValueError("events has a window of length 0. Pass an end after the start.")
        return events.duration

    def scale(self, events: Data | Totals) -> float:
        """How far the best Poisson process lowers the error."""
        return (events.counts.double() / events.duration).square().sum().item()

    def check(self, model: Hawkes) -> None:
        others = ["this space="] * bool(model.space) + ["this impact="] * bool(model.surface)
        if names := [*model.nonlinear_parts(), *others]:
            raise ValueError(
                f"The least-squares error does not serve a model with {names[0]}. Use the "
                "NLL: th.losses.NLL(), or loss=nll."
            )
        model.kernel.check_squares()

    @staticmethod
    def baseline_total(baseline: Baseline, levels: Tensor, events: Events) -> Tensor:
        """The terms that hold the baseline alone."""
        if baseline.is_steady:
            return (levels * (levels * events.duration - 2 * events.counts)).sum()
        steps = baseline.steps(events)
        return (levels * (levels * steps.exposure.to(levels)[:, None] - 2 * steps.counts)).sum()

    @staticmethod
    def mixed_total(baseline: Baseline, levels: Tensor, response: Response) -> Tensor:
        """2 Σ_i ∫ μ_i x_i."""
        if baseline.is_steady:
            return 2 * response.integral(levels[0])
        steps = baseline.steps(response.events)
        at_lefts, at_rights = response.accumulated_at(steps)
        return 2 * (levels.double()[steps.levels] * (at_rights - at_lefts)).sum().to(levels.dtype)


class LSE(LeastSquares):
    r"""The least-squares error, over the total observed time :math:`T`.

    .. math:: \left(\sum_i \int \lambda_i^2 - 2 \sum_n \lambda_{\mathrm{type}_n}(t_n)\right) / T

    Args:
        method: ``"pairs"`` visits the pairs of events at every call, or scans where it can.
            ``"lags"`` summarises their lags once, after which a call's cost does not depend on N.
            ``"auto"`` takes the lags if the kernel's overlaps have no closed form, and in a
            full-batch fit wherever they are cheaper.
        tolerance: For the lags, the relative error allowed in any pair's term; see `error_bound`.
            By default 1e-9, or 1e-5 with a `Custom` kernel.

    References:
        Cartea, Cohen and Labyad (2021), *Gradient-based estimation of linear Hawkes processes with
        general kernels*.

    Example:
        >>> model = th.Hawkes(1, th.kernels.Exponential(decay=2.0), baseline=0.5, adjacency=0.5)
        >>> round(th.losses.LSE()(model, th.Events([0, 1, 1, 2.5], end=4)).item(), 8)
        -0.02344311
    """

    def __init__(self, method: str = "auto", tolerance: float | None = None) -> None:
        super().__init__()
        self.method, self._is_repeated = one_of("auto", "pairs", "lags")("method", method), False
        self.tolerance = None if tolerance is None else positive_number("tolerance", tolerance)
        self._statistics: LagStatistics | None = None

    def total(self, model: Hawkes, events: Events) -> Tensor:
        events = model.observed(events)
        return self.total_at(
            model.baseline, levels_of(model.baseline, events), model.response(events)
        )

    def total_at(self, baseline: Baseline, levels: Tensor, response: Response) -> Tensor:
        """`total`, for any rates ``levels`` and any response."""
        own = self.baseline_total(baseline, levels, response.events)
        squares = [self._quadratic(part, factor) for factor, part in response.steady_parts()]
        return sum(squares, own + self.mixed_total(baseline, levels, response))

    def _quadratic(self, response: Response, factor: float) -> Tensor:
        def squares_at(weights: Tensor, products: Tensor) -> Tensor:
            probe = picking.response(kernel, weights, events, strengths)
            probe.products, probe.keeps_products = products, True
            return self._squares(probe)

        kernel, events, strengths = response.kernel, response.events, response.strengths
        key = (self.method, self.tolerance)
        gram = Gram.of(kernel, events, strengths, *key) if self._is_repeated else None
        if gram is None or response.is_linear_in_time:
            squares = self._squares(response, gram)
        else:
            squares = gram.at(squares_at, response.weights, response.products)
        return squares if factor == 1 else factor * squares

    @torch.no_grad()
    def error_bound(self, model: Hawkes, events: Events) -> float:
        """How far ``self(model, events)`` may lie from the sum over all pairs, rounding aside.

        For each panel of lags it takes the number of pairs, times twice the largest error of
        interpolation at the panel's check points. It is zero where the lags are not used.
        """
        model.check(events)
        self.check(model)
        parts = [(n, self._from_lags(own)) for n, own in model.response(events).steady_parts()]
        return sum(n * own.error_bound() for n, own in parts if own) / self.size(events)

    def for_training(self, full_batch: bool) -> "LSE":
        own = copy.copy(self)  # with statistics of its own, which go when the fit is over
        own._is_repeated = full_batch
        return own

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_statistics": None}  # they hold events

    def _squares(self, response: Response, gram: Gram | None = None) -> Tensor:
        from_lags = self._from_lags(response)
        return response.least_squares(gram) if from_lags is None else from_lags.total()

    def _from_lags(self, response: Response) -> LagSum | None:
        """The sum by lag statistics, or None to go by pairs."""
        has_pairs = response.is_linear_in_time or response.kernel.overlaps() is not None
        if self.method == "pairs" and not has_pairs:
            raise ValueError(
                f"method='pairs' needs closed-form overlaps, which this {response.kernel.family} "
                "kernel lacks. Leave method out."
            )
        is_optional = has_pairs and self.method != "lags"
        is_wanted = self.method == "auto" and self._is_repeated and not response.is_linear_in_time
        if is_optional and not is_wanted:
            return None
        found = LagSum.find(response, self._statistics, self.tolerance, is_optional)
        self._statistics = self._statistics if found is None else found.statistics
        return found
