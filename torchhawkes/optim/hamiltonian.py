"""Hamiltonian Monte Carlo that moves exactly under a Gaussian guess of the density.

Only the difference from the guess is integrated in steps (Shahbaba, Lan, Johnson and Neal, 2014).
So a density that is nearly Gaussian costs one gradient for each independent draw.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchhawkes.optim import Vector

Energy = Callable[[Vector], tuple[float, Vector]]  # minus the log density, and its gradient

TURN = math.pi / 2  # takes a Gaussian's draw to an independent one
MAX_STEPS, ACCEPTANCE, DIVERGED = 48, 0.85, 50.0
STAGES = (15, 30, 45, 20)  # of the warm-up, in moves of each chain
LEAST_CURVATURE = 0.02


class Gaussian(NamedTuple):
    """The law of ``centre + root @ z``, for a standard normal z."""

    centre: Vector
    root: Vector

    def draw(self, rng: np.random.Generator, count: int) -> Vector:
        return self.centre + rng.normal(size=(count, len(self.centre))) @ self.root.T


def curvature_at(energy: Energy, point: Vector, steps: Vector) -> Gaussian:
    """Laplace's approximation about a mode, from differences of the gradient over ``steps``."""
    columns = [energy(point + move)[1] - energy(point - move)[1] for move in np.diag(steps)]
    hessian = np.array(columns) / (2 * steps[:, None])
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return Gaussian(point, vectors / np.abs(values).clip(min=LEAST_CURVATURE) ** 0.5)


class _State(NamedTuple):
    """A point in the guess's standard coordinates, with the energy and its excess's gradient."""

    place: Vector
    energy: float
    push: Vector


class Chains:
    """Several chains that share one guess and one step size.

    Args:
        tick: Is called after every move.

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
    ) -> None:
        self.energy, self.guess, self.rng, self.tick = energy, guess, rng, tick
        self.step, self.divergences, self.states = TURN / 2, 0, []
        for place in rng.normal(size=(count, len(guess.centre))):
            # Start apart, but not where a poor guess reaches and the density does not.
            ceiling = self._state(0 * place).energy + 10 + 2 * len(place)
            while not (state := self._state(place)).energy <= ceiling:
                place = place / 2
            self.states.append(state)

    def warm_up(self) -> None:
        """Tune the step size, and move the guess towards the mean and covariance of the draws."""
        for stage, moves in enumerate(STAGES):
            points = self.run(moves, adapts=True)
            if self.step >= TURN:
                return
            if 0 < stage < len(STAGES) - 1:
                self._refit(points)

    def run(self, moves: int, adapts: bool = False) -> Vector:
        """``[chains, moves, P]``."""
        places, self.divergences = np.empty((len(self.states), moves, len(self.guess.centre))), 0
        for move, chain in np.ndindex(moves, len(self.states)):
            self.states[chain], chance = self._move(self.states[chain])
            places[chain, move] = self.states[chain].place
            if adapts:
                factor = math.exp((chance - ACCEPTANCE) * 2 / (move + 4))
                self.step = min(1.5 * TURN, max(0.01, self.step * factor))
            self.tick()
        return self.guess.centre + places @ self.guess.root.T

    def _state(self, place: Vector) -> _State:
        value, gradient = self.energy(self.guess.centre + self.guess.root @ place)
        return _State(place, value, gradient @ self.guess.root - place)

    def _move(self, start: _State) -> tuple[_State, float]:
        """The next state, and the chance that its proposal had."""
        angle, step = TURN * self.rng.uniform(0.8, 1.2), self.step * self.rng.uniform(0.6, 1.2)
        count = math.ceil(angle / step)
        step, here, speed = angle / count, start, self.rng.normal(size=len(start.place))
        before, cos, sin = start.energy + speed @ speed / 2, math.cos(step), math.sin(step)
        for _ in range(min(count, MAX_STEPS)):
            speed = speed - step / 2 * here.push
            here, speed = (
                self._state(cos * here.place + sin * speed),
                cos * speed - sin * here.place,
            )
            speed = speed - step / 2 * here.push
            if not (error := here.energy + speed @ speed / 2 - before) < DIVERGED:
                self.divergences += 1
                return start, 0.0
        chance = math.exp(min(0.0, -float(error)))
        return here if self.rng.random() < chance else start, chance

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
        self.guess = Gaussian(flat.mean(0), root @ np.linalg.cholesky(covariance))
        places = np.linalg.solve(self.guess.root, (points[:, -1] - self.guess.centre).T).T
        self.states = [self._state(place) for place in places]
