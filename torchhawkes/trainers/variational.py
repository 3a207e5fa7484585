"""NetCodec: communities by mean-field variational inference (Tran, 2015, chapter 3)."""

import copy
import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchhawkes.core.checks import as_numpy, whole_number
from torchhawkes.data import Events
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, intensities, starts
from torchhawkes.models.starts import groups
from torchhawkes.optim import Vector
from torchhawkes.optim.accelerated_mm import Point
from torchhawkes.trainers.capabilities import Feature
from torchhawkes.trainers.mm.surrogate import Surrogate
from torchhawkes.trainers.mm.trainer import MM
from torchhawkes.trainers.running import Run, Stop

TRIAL_ITERATIONS = 25


class Variational(MM):
    """Fit a `Community` model by mean-field variational inference, as NetCodec does.

    It raises the evidence bound, with a Gamma posterior for each membership. The model ends with
    the posterior means, and with their `Community.spread`. The result's history is minus the bound
    per event, which never rises. It learns the other parts as `MM` does.

    Args:
        max_iterations: The most iterations to run. A fit that reaches them warns.
        tolerance, accelerate: As in `MM`.
        starts: Memberships that were left to the data are tried from this many starts, and the best
            after a few iterations goes on.
        seed: The seed for those starts.
        progress: Show a progress bar once a fit has taken two seconds.

    References:
        Tran (2015), *Efficient inference algorithms for network activities*, chapter 3.

    Example:
        >>> blocks = np.kron(np.eye(2), np.full((3, 3), 0.2))
        >>> events = th.Hawkes(6, baseline=0.2, adjacency=blocks).simulate(1000)
        >>> model = th.Hawkes(6, adjacency=th.adjacency.Community(groups=2))
        >>> labels = th.fit(model, events, th.trainers.Variational()).model.adjacency.labels
        >>> (labels == labels[0]).tolist()
        [True, True, True, False, False, False]
    """

    gains_from_gpu = True
    takes = (Events,)
    serves = MM.serves & ~Feature.PENALTIES  # its prior does that job
    needs = default_for = Feature.COMMUNITIES
    rank = 2
    minimised, aim = None, "a lower bound on the evidence"

    def __init__(
        self,
        max_iterations: int = 5000,
        tolerance: float | None = None,
        accelerate: bool = True,
        starts: int = 3,
        seed: int = 0,
        progress: bool = True,
    ) -> None:
        super().__init__(max_iterations, tolerance, accelerate, None, progress)
        self.starts, self.seed = whole_number("starts", starts), whole_number("seed", seed, least=0)

    @staticmethod
    def bound(model: Hawkes, events: Events) -> float:
        """The fitted model's lower bound on the log evidence of ``events``, in nats."""
        model.check(events)
        Variational().check(model)
        _ = model.adjacency.spread  # which says so if there is no posterior
        evidence = _Evidence(copy.deepcopy(model), events)
        with torch.enable_grad():
            return -evidence(evidence.read()).loss * events.num_scored

    def iterate(self, model: Any, events: Any, run: Run) -> Stop:
        blank, posterior = copy.deepcopy(model), model.adjacency.concentrations
        model.initialize(events)
        if not run.resume():
            model.adjacency.concentrations = posterior
            if blank.adjacency.groups_to_guess and self._best_start(model, blank, events, run):
                return Stop(True)
        return Stop(self.ascend(_Evidence(model, events), run))

    def _best_start(self, model: Any, blank: Hawkes, events: Events, run: Run) -> bool:
        """Leave the best trial in ``model``. Each later one groups the types by the best kernel."""
        first, count, converged = copy.deepcopy(model), model.adjacency.groups, False
        for number in range(self.starts):
            trial, aside = copy.deepcopy(first), run.aside()
            if number or self.seed:
                trial.kernel, trial.adjacency = copy.deepcopy((model.kernel, blank.adjacency))
                points = groups.embed(trial.kernel, events, count)
                tries = groups.TRIES if number < 2 else 1
                chosen = groups.cluster(points, count, (self.seed << 16) + number, tries)
                starts.initialize(trial, events, chosen)
            has_converged = self.ascend(_Evidence(trial, events), aside, TRIAL_ITERATIONS)
            run.passes = aside.passes
            if not number or aside.history[-1] < run.history[-1]:
                converged, run.history[:] = has_converged, aside.history
                model.load_state_dict(trial.state_dict())
        return converged


class _Evidence(Surrogate):
    """Minus the bound per event. The vector ends with the posterior's shapes a.

    Σ log λ takes each membership at exp E[log z], and ∫ λ at its mean m.
    """

    def __init__(self, model: Any, events: Events) -> None:
        super().__init__(model, events, Penalty())
        self.adjacency = model.adjacency
        self.means = self.pieces[self.adjacency.latent]
        self.size, count = len(self.floors), self.adjacency.memberships.numel()
        self.floors[self.means] = 1e-12
        self.floors = np.append(self.floors, np.full(count, self.adjacency.prior_shape / 2))
        self.degrees = np.append(self.degrees, np.ones(count, int))
        self.is_log, self.is_weight = (np.pad(x, (0, count)) for x in (self.is_log, self.is_weight))

    def read(self) -> Vector:
        shapes = self.adjacency.concentrations
        if shapes is None:  # as if each type's events were shared out by its memberships
            own = self.adjacency.memberships.detach()
            shares = own / own.sum(1, keepdim=True).clamp(min=1e-30)
            shapes = self.adjacency.prior_shape + (1 + self.events.counts[:, None]) * shares
        return np.append(super().read(), as_numpy(shapes)).clip(self.floors)

    def write(self, values: Vector) -> None:
        super().write(values)
        own = self.adjacency.memberships
        self.adjacency.concentrations = torch.tensor(values[self.size :]).view_as(own).to(own)

    def terms(self, events: Events) -> tuple[Tensor, Tensor]:
        model, shapes = self.model, self.adjacency.concentrations
        assert shapes is not None
        integral = intensities.integral(model, intensities.response(model, events))
        try:
            self.adjacency.discounts = shapes.digamma().exp() / shapes
            return intensities.log_sum(model, intensities.response(model, events)), integral
        finally:
            self.adjacency.discounts = None

    def __call__(self, values: Vector) -> Point:
        values, loss, gains, costs = point = super().__call__(values)
        if math.isinf(loss):
            return point
        count = self.events.num_scored
        prior = self.adjacency.prior_shape
        rate = self.adjacency.prior_rate
        raws, shapes = values[self.means], values[self.size :]
        scales = as_numpy(self.adjacency.latent.scale).ravel()
        divergences = (
            (shapes - prior) * special.digamma(shapes)
            - special.gammaln(shapes)
            + math.lgamma(prior)
            + prior * np.log(shapes / (rate * scales * raws))
            + rate * scales * raws
            - shapes
        )
        wanted = prior + count * raws * gains[self.means]
        gains[self.means] += prior / raws / count
        costs[self.means] += rate * scales / count
        stiffness = (special.zeta(2, shapes) - 1 / shapes) / count
        gains, costs = np.append(gains, stiffness * wanted), np.append(costs, stiffness * shapes)
        return Point(values, loss + divergences.sum() / count, gains, costs)
