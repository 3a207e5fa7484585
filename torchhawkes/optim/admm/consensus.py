"""The rounds of consensus ADMM, its adaptive penalty, and its stopping rule.

The thesis's rule multiplies β by the root of the residuals' ratio once that is off by two, and β
changes 50 times at most. The ratio is the primal residual over β times the distance moved; the
thesis's Algorithm 6.3 prints it without β.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchhawkes.core.checks import finite_number, positive_number, whole_number
from torchhawkes.optim import Vector
from torchhawkes.optim.admm.local import Local
from torchhawkes.optim.admm.network import Network
from torchhawkes.optim.admm.topologies import Edges
from torchhawkes.runtime.progress import progress

RULES = ("thesis", "he", "none")
THRESHOLDS = {"thesis": 2.0, "he": 10.0, "none": math.inf}
MAX_CHANGES, MAX_FACTOR = 50, 10.0  # ADMM is sure to converge only once β stays put
LOCAL_PRECISION = 0.02  # of the latest residual


@dataclasses.dataclass
class Settings:
    """See `ADMM`."""

    topology: str | Edges = "complete"
    workers: int | None = None
    beta: float | None = None
    adapt: str = "thesis"
    proximal: float = 0.0
    tolerance: float = 1e-6
    max_iterations: int = 2000
    timeout: float = 300.0
    progress: bool = True

    def check_values(self) -> None:
        self.workers = None if self.workers is None else whole_number("workers", self.workers)
        self.beta = None if self.beta is None else positive_number("beta", self.beta)
        self.max_iterations = whole_number("max_iterations", self.max_iterations)
        self.tolerance = positive_number("tolerance", self.tolerance)
        self.timeout = positive_number("timeout", self.timeout)
        if finite_number("proximal", self.proximal) < 0:
            raise ValueError(f"proximal={self.proximal} cannot be negative.")
        if self.adapt not in RULES:
            raise ValueError(f"adapt={self.adapt!r} is not known. Use one of {RULES}.")


class Solution(NamedTuple):
    """Where the workers agree.

    Attributes:
        history: The sum of their losses, each at its own point, at the start and after each round.
        residuals: The primal and the dual one, after each round.
        sent: The bytes that this process sent in a round, on average.
    """

    point: Vector
    converged: bool
    history: list[float]
    residuals: list[tuple[float, float]]
    beta: float
    sent: float


class Consensus:
    """The state of this process's workers.

    A worker needs only the sum of the multipliers on its edges, which is its entry of ``duals``.
    """

    def __init__(
        self, parts: Mapping[int, Local], network: Network, start: Vector, settings: Settings
    ) -> None:
        self.parts, self.network, self.settings = parts, network, settings
        self.topology = topology = network.topology
        known = {n for rank in parts for n in (rank, *topology.neighbours[rank])}
        self.points = dict.fromkeys(known, start)
        self.duals = {rank: np.zeros_like(start) for rank in parts}
        self.beta, self.changes = settings.beta or 1.0, 0
        self.history: list[float] = []
        self.residuals: list[tuple[float, float]] = []

    def begin(self) -> None:
        """Note the first loss, and guess β as in the thesis's equation 6.5.1."""
        is_wanted = self.settings.beta is None and self.settings.adapt != "he"
        own = [
            (part.value(self.points[n]), part.curvature(self.points[n]) if is_wanted else 0.0)
            for n, part in self.parts.items()
        ]
        loss, curvature = self.network.combine(own, lambda a, b: (a[0] + b[0], max(a[1], b[1])))
        if not math.isfinite(loss):
            raise ValueError("The loss is not finite at the starting values. Choose others.")
        self.history, self.beta = [loss], curvature / self.topology.right_degree**2 or self.beta

    def run(self, is_due: Callable[[], bool], save: Callable[[], None]) -> Solution:
        """``save`` is called in all processes after a round in which any ``is_due``."""

        sent, first = self.network.sent, len(self.residuals)
        is_shown = self.settings.progress and 0 in self.parts
        with progress(name="ADMM", initial=first, shown=is_shown) as bar:
            while not self.converged and len(self.residuals) < self.settings.max_iterations:
                if self._round(is_due):
                    save()
                bar.set_postfix(residual=f"{max(self.residuals[-1]):.2g}", refresh=False)
                bar.update()
        rate = (self.network.sent - sent) / max(1, len(self.residuals) - first)
        return Solution(
            self._agreed(), self.converged, self.history, self.residuals, self.beta, rate
        )

    @property
    def converged(self) -> bool:
        return bool(self.residuals) and max(self.residuals[-1]) <= self.settings.tolerance

    def state(self) -> dict[str, Any]:
        arrays = {"points": list(self.points.items()), "duals": list(self.duals.items())}
        lists = {"history": list(self.history), "residuals": list(self.residuals)}
        return {**arrays, **lists, "beta": self.beta, "changes": self.changes}

    def restore(self, state: dict[str, Any]) -> None:
        self.points, self.duals = dict(state["points"]), dict(state["duals"])
        self.history, self.residuals = state["history"], list(map(tuple, state["residuals"]))
        self.beta, self.changes = state["beta"], state["changes"]

    def _round(self, is_due: Callable[[], bool]) -> bool:
        before, losses = dict(self.points), {}
        for side in (True, False):
            for rank in self.parts:
                if self.topology.is_left[rank] == side:
                    self.points[rank], losses[rank] = self._solve(rank)
            self.network.share(self.points, from_left=side)
        sums = []
        for rank in self.parts:
            others, own = self.topology.neighbours[rank], self.points[rank]
            gaps = np.reshape([own - self.points[n] for n in others], (-1, len(own)))
            self.duals[rank] = self.duals[rank] - self.beta * gaps.sum(0)
            moves = sum((self.points[n] - before[n] for n in others), 0 * own)
            # How far this worker is from a stationary point of the Lagrangian.
            slope = self.beta * moves - (self.settings.proximal if others else 1) * (
                own - before[rank]
            )
            squares = [
                np.square(x).sum() * self.topology.is_left[rank] for x in (gaps, moves, slope)
            ]
            sums.append(np.array([losses[rank], is_due(), *squares]))
        loss, due, *squares = self.network.combine(sums, np.add).tolist()
        primal, moved, dual = np.sqrt(squares).tolist()
        self.history.append(loss)
        self.residuals.append((primal, dual))
        self._adapt(primal, moved)
        return bool(due)

    def _solve(self, rank: int) -> tuple[Vector, float]:
        others, own = self.topology.neighbours[rank], self.points[rank]
        stay = self.settings.proximal * self.topology.is_left[rank]
        weight = self.beta * len(others) + stay
        pull = self.beta * sum(self.points[n] for n in others) + self.duals[rank] + stay * own
        latest = min(self.residuals[-1]) if self.residuals else 1e-3
        size = math.sqrt(len(own) * self.topology.workers)
        precision = LOCAL_PRECISION * max(latest, self.settings.tolerance) / size
        return self.parts[rank].solve(pull / (weight or 1), weight, own, precision)

    def _adapt(self, primal: float, moved: float) -> None:
        """Raise β if the workers disagree by far more than they move, and lower it if far less."""
        rule = self.settings.adapt
        if not (primal and moved) or self.changes >= MAX_CHANGES:
            return
        ratio = primal / (self.beta * moved)
        if max(ratio, 1 / ratio) >= THRESHOLDS[rule]:
            factor = math.sqrt(ratio) if rule == "thesis" else 2.0 if ratio > 1 else 0.5
            self.beta *= min(max(factor, 1 / MAX_FACTOR), MAX_FACTOR)
            self.changes += 1

    def _agreed(self) -> Vector:
        """The workers' mean. An entry is zero if some have it so and the rest all but do."""
        own = [np.stack([self.points[n], self.points[n] == 0]) for n in self.parts]
        mean, zeros = self.network.combine(own, np.add) / self.topology.workers
        return np.where((zeros > 0) & (np.abs(mean) <= 10 * self.settings.tolerance), 0.0, mean)
