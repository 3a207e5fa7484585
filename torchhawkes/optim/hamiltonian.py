"""Hamiltonian Monte Carlo that moves exactly under a Gaussian guess of the density.

Only the difference from the guess is integrated in steps (Shahbaba, Lan, Johnson and Neal, 2014).
So a density that is nearly Gaussian costs one gradient for each independent draw.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torchhawkes.core.checks import as_numpy
from torchhawkes.optim import Vector
from torchhawkes.optim.arrays import Array, library, placed

Energy = Callable[[Array], tuple[Array, Array]]  # minus the log density and its gradient, by rows

TURN = math.pi / 2  # takes a Gaussian's draw to an independent one
MAX_STEPS, ACCEPTANCE, DIVERGED = 48, 0.85, 50.0
STAGES = (15, 30, 45, 20)  # of the warm-up, in moves of each of four chains
LEAST_STAGE = 8
LEAST_CURVATURE = 0.02


class Gaussian(NamedTuple):
    """The law of ``centre + root @ z``, for a standard normal z."""

    centre: Vector
    root: Vector

    def draw(self, rng: np.random.Generator, count: int) -> Vector:
        return self.centre + rng.normal(size=(count, len(self.centre))) @ self.root.T


def curvature_at(
    energy: Energy, point: Vector, steps: Vector, device: torch.device | None = None
) -> Gaussian:
    """Laplace's approximation about a mode, from differences of the gradient over ``steps``."""
    above, below = (energy(placed(point + own, device))[1] for own in map(np.diag, (steps, -steps)))
    hessian = as_numpy(above - below) / (2 * steps[:, None])
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return Gaussian(point, vectors / np.abs(values).clip(min=LEAST_CURVATURE) ** 0.5)


class _State(NamedTuple):
    """Each chain's point in the guess's coordinates, its energy, and its excess's gradient."""

    place: Array
    energy: Array
    push: Array


class Chains:
    """Several chains that share one guess and one step size, and move as one batch.

    The host waits for a device only to tune the step size, and for the draws of a `run`.

    Args:
        tick: Is called after every move.
        device: Where the energy takes its points. With None it takes arrays.

    Attributes:
        divergences: How many moves of the latest `run` lost track of the energy.
    """

    def __init__(
        self,
        energy: Energy,
        guess: Gaussian,
        count: int,
        rng: np.random.Generator,
        tick: Callable[[], object],
        device: torch.device | None = None,
    ) -> None:
        self.energy, self.rng, self.tick, self.device = energy, rng, tick, device
        self.step, self.divergences = TURN / 2, 0
        self._adopt(guess)
        places = rng.normal(size=(count, len(guess.centre)))
        # Start apart, but not where a poor guess reaches and the density does not.
        ceiling = self._state(placed(0 * places[:1], device)).energy + 10 + 2 * len(guess.centre)
        self.state = self._state(placed(places, device))
        while (is_far := as_numpy(~(self.state.energy <= ceiling))).any():
            places[is_far] /= 2
            self.state = self._state(placed(places, device))

    def warm_up(self) -> None:
        """Tune the step size, and move the guess towards the mean and covariance of the draws."""
        for stage, moves in enumerate(STAGES):
            points = self.run(max(LEAST_STAGE, 4 * moves // len(self.state.place)), adapts=True)
            if self.step >= TURN:
                return
            if 0 < stage < len(STAGES) - 1:
                self._refit(points)

    def run(self, moves: int, adapts: bool = False) -> Vector:
        """``[chains, moves, P]``."""
        places, lost = [], 0
        for move in range(moves):
            with np.errstate(invalid="ignore", over="ignore"):
                chances, is_lost = self._move()
            places.append(self.state.place)
            lost = lost + is_lost.sum()
            if adapts:
                factor = math.exp(float((chances - ACCEPTANCE).mean()) * 8 / (move + 4))
                self.step = min(1.5 * TURN, max(0.01, self.step * factor))
            self.tick()
        self.divergences = int(lost)
        return as_numpy(self.centre + library(self.root).stack(places, 1) @ self.root.T)

    def _adopt(self, guess: Gaussian) -> None:
        self.guess = guess
        self.centre, self.root = (placed(own, self.device) for own in guess)

    def _state(self, places: Array) -> _State:
        values, gradients = self.energy(self.centre + places @ self.root.T)
        return _State(places, values, gradients @ self.root - places)

    def _move(self) -> tuple[Array, Array]:
        """Move every chain. Returns the proposals' chances, and which lost track of the energy."""
        angle, step = TURN * self.rng.uniform(0.8, 1.2), self.step * self.rng.uniform(0.6, 1.2)
        count, start, xp = math.ceil(angle / step), self.state, library(self.root)
        step, here = angle / count, start
        speed = placed(self.rng.normal(size=tuple(start.place.shape)), self.device)
        before, cos, sin = start.energy + (speed**2).sum(1) / 2, math.cos(step), math.sin(step)
        for _ in range(min(count, MAX_STEPS)):
            speed = speed - step / 2 * here.push
            here, speed = (
                self._state(cos * here.place + sin * speed),
                cos * speed - sin * here.place,
            )
            speed = speed - step / 2 * here.push
            error = here.energy + (speed**2).sum(1) / 2 - before
            is_lost = ~(error < DIVERGED)
            speed = xp.where(is_lost[:, None], math.nan, speed)  # so that such a chain stays lost
        chances = xp.where(is_lost, 0.0, xp.exp(-error.clip(min=0)))
        takes = placed(self.rng.random(len(chances)), self.device) < chances
        masks = (takes[:, None], takes, takes[:, None])
        self.state = _State(*map(xp.where, masks, here, start))
        return chances, is_lost

    def _refit(self, points: Vector) -> None:
        centre, root = self.guess
        flat, size = points.reshape(-1, len(centre)), len(centre)
        offsets = flat - flat.mean(0)
        # With many parameters, the draws say more of each one's spread than of their correlations.
        own = len(flat) / (len(flat) + 10)
        root = root * (own * offsets.var(0) / np.square(root).sum(1) + 1 - own)[:, None] ** 0.5
        trust = len(flat) / (len(flat) + 5 * size)
        standard = np.linalg.solve(root, offsets.T)
        covariance = trust * standard @ standard.T / len(flat) + (1 - trust) * np.eye(size)
        self._adopt(Gaussian(flat.mean(0), root @ np.linalg.cholesky(covariance)))
        places = np.linalg.solve(self.guess.root, (points[:, -1] - self.guess.centre).T).T
        self.state = self._state(placed(places, self.device))
