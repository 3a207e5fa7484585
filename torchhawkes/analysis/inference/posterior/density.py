"""The posterior's density, in coordinates that have no bounds."""

import math

import numpy as np

from torchhawkes.analysis.inference.information import inverse_hessian
from torchhawkes.analysis.inference.posterior.priors import Prior, Priors
from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.losses import NLL
from torchhawkes.models import Hawkes
from torchhawkes.optim import Vector
from torchhawkes.optim.arrays import Array, library
from torchhawkes.optim.hamiltonian import Gaussian, curvature_at
from torchhawkes.trainers import Newton
from torchhawkes.trainers.batched import BatchedObjective
from torchhawkes.trainers.objective import Objective

WALL = 2.0  # the width over which a bound is rounded off, in an entry's standard deviations
ROUNDS, LOOSE = 3, 0.01  # searches for the mode, and what is taken off their correlations


class Density:
    """Minus the log posterior of a model, with its gradient. It overwrites the model's values.

    A coordinate equals its parameter's ``raw`` far from any bound, where a long record's posterior
    is Gaussian. Near a bound it turns into a logarithm, so a chain never meets a wall.

    It takes a batch of points, which stay on the model's device.
    """

    def __init__(self, model: Hawkes, events: Events, priors: Priors) -> None:
        objective = Newton(NLL()).objective(model, events)
        if type(objective) is Objective and not events.is_binned:  # and so is not compiled
            own = events.replace()  # so that the states that it keeps go with it
            batched = BatchedObjective(model, own, NLL(), objective.penalty, stays=True)
            objective = batched if batched.serves() else objective
        self.objective = objective
        self.device, self.nats = objective.device, objective.size * objective.scale
        with objective.on_host():
            self.prior = Prior(objective, model, events, priors, self.device)
            start = objective.read()
        adjacency, is_free = model.adjacency, ~objective.each(lambda part: part.idle())
        if adjacency.mask is not None and adjacency.quantity in objective.pieces:
            is_free[objective.pieces[adjacency.quantity]] = as_numpy(adjacency.mask).ravel()
        self.start, self.free, self.logs, self.lower, self.upper, self.widths = map(
            objective.placed,
            (
                *(start, np.flatnonzero(is_free), np.flatnonzero(objective.is_log)),
                *(self.prior.lower[is_free], self.prior.upper[is_free], np.ones(is_free.sum())),
            ),
        )

    def __call__(self, free: Array) -> tuple[Array, Array]:
        xp, points = library(free), self.raw(free)
        # Minus the logarithms of two sigmoids, whose product is the map's slope but for a constant.
        above, below = (
            xp.logaddexp(xp.zeros_like(free), own / self.widths)
            for own in (self.lower - free, free - self.upper)
        )
        derivs = xp.exp(-above - below)
        exists = (derivs > 0).all(1) & (abs(points[:, self.logs]) < 100).all(1)
        points = xp.where(exists[:, None], points, self.start)
        losses, of_losses = self.objective.at_each(points, exists)
        with np.errstate(divide="ignore", invalid="ignore"):
            values, gradients = self.prior(points)
        constant = -xp.expm1((self.lower - self.upper) / self.widths)  # one, unless both are near
        gradients = (self.nats * of_losses + gradients)[:, self.free] * derivs * constant
        gradients = gradients + (xp.exp(-above) - xp.exp(-below)) / self.widths
        values = self.nats * losses + values + (above + below).sum(1)
        return xp.where(exists, values, math.inf), xp.where(exists[:, None], gradients, 0.0)

    def raw(self, free: Array) -> Array:
        """The objective's points at a batch of coordinates."""
        xp = library(free)
        low, high = (
            xp.log1p(xp.exp(-abs(free - end) / self.widths)) for end in (self.lower, self.upper)
        )
        points = xp.tile(self.start, (len(free), 1))
        points[:, self.free] = free.clip(self.lower, self.upper) + self.widths * (low - high)
        return points

    def laplace(self) -> Gaussian:
        """Settle the coordinates, and return the Gaussian that matches the density at its mode."""
        from scipy.optimize import minimize

        def at(point: Vector) -> tuple[float, Vector]:
            values, gradients = self(objective.placed(point[None]))
            found = as_numpy(library(values).concatenate([values, gradients[0]]))
            return found[0], found[1:]

        def scaled(steps: Vector) -> tuple[float, Vector]:
            value, gradient = at(mode + root @ steps)
            return min(value - first, 1e6), gradient @ root

        objective = self.objective
        free, lower, upper = map(as_numpy, (self.free, self.lower, self.upper))
        for number in range(ROUNDS):
            start = as_numpy(self.start)
            # A fit may lie on a bound, where only the steps of one entry at a time can be trusted.
            deviations, correlations = self._spread(start, free, is_mode=number > 0)
            widths = np.minimum(np.minimum(WALL * deviations, 0.5), (upper - lower) / 4)
            root = widths[:, None] * np.linalg.cholesky(correlations)
            self.widths, mode = objective.placed(widths), start[free].clip(lower, upper)
            for sign, room in ((1, mode - lower), (-1, upper - mode)) if number else ():
                mode = mode + sign * widths * np.log(-np.expm1(-(room / widths).clip(min=1e-3)))
            if not math.isfinite(first := at(mode)[0]):
                raise ValueError("The priors rule out the model's values. Widen them.")
            options = {"ftol": 1e-7, "gtol": 1e-3, "maxiter": 500, "maxcor": 30}
            steps = minimize(scaled, 0 * mode, jac=True, method="L-BFGS-B", options=options).x
            mode = mode + (move := root @ steps)
            self.start = self.raw(objective.placed(mode[None]))[0]
            if number and (abs(move) < widths).all():  # or else the curvature may be another there
                break
        return curvature_at(self, mode, widths / 8, self.device)

    def _spread(self, point: Vector, free: Array, is_mode: bool) -> tuple[Vector, Vector]:
        """How far each entry may stray from ``point`` by the likelihood, and their correlations.

        At a mode, that allows for the others' following it, wherever the curvature shows how far.
        """
        objective = self.objective
        with objective.on_host():
            steps = objective.natural_steps(point, objective(point, must_exist=True)[1])
            alone = steps[free] / self.nats**0.5
            if not is_mode:
                return alone, np.eye(len(free))
            objective.write(point)
            found = inverse_hessian(objective, np.isin(np.arange(len(point)), free))
        matrix = found.times(np.eye(len(point)))[np.ix_(free, free)]
        deviations = np.sqrt(np.diag(matrix))
        is_known = found.is_known[free] & (deviations > 0)
        scales = np.where(is_known, deviations, np.inf)
        correlations = (1 - LOOSE) * matrix / scales / scales[:, None]
        np.fill_diagonal(correlations, 1)
        return np.where(is_known, deviations, alone), correlations
