"""The thesis's comparison of ADMM's topologies and penalties, on a regression (section 6.6)."""

from typing import Any

import numpy as np

from torchhawkes.optim import Vector
from torchhawkes.optim.admm.consensus import Consensus, Settings, Solution
from torchhawkes.optim.admm.local import Local
from torchhawkes.optim.admm.network import Network
from torchhawkes.optim.admm.topologies import Topology

CANDIDATES = 25  # fixed penalties, from a tenth of the first guess to a thousand times it


class Regression(Local):
    """Half the mean squared error of a linear model, whose steps have a closed form."""

    def __init__(self, features: Vector, labels: Vector) -> None:
        self.gram, self.moments = (features.T @ x / len(labels) for x in (features, labels))
        self.square = labels @ labels / len(labels)
        self.spectrum, self.basis = np.linalg.eigh(self.gram)
        free = np.full(len(self.gram), np.inf)
        super().__init__(self._error, -free, free, np.zeros_like(free))

    def solve(
        self, center: Vector, weight: float, start: Vector, precision: float
    ) -> tuple[Vector, float]:
        along = self.basis.T @ (self.moments + weight * center) / (self.spectrum + weight)
        return (point := self.basis @ along), self.value(point)

    def _error(self, point: Vector) -> tuple[float, Vector]:
        slope = self.gram @ point - self.moments
        return float(point @ (slope - self.moments) + self.square) / 2, slope


def regression(
    workers: int = 24, samples: int = 2000, size: int = 50, seed: int = 0
) -> list[Regression]:
    """Standard normal features and coefficients, a tenth of them zero, and a little noise."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=size) * (rng.permutation(size) >= size // 10)
    features = rng.normal(size=(workers, samples, size))
    labels = features @ truth + rng.normal(scale=0.01, size=(workers, samples))
    return list(map(Regression, features, labels))


def solve(parts: list[Regression], topology: str, **settings: Any) -> Solution:
    network, start = Network(Topology(topology, len(parts))), np.zeros_like(parts[0].moments)
    consensus = Consensus(
        dict(enumerate(parts)), network, start, Settings(progress=False, **settings)
    )
    consensus.begin()
    return consensus.run(lambda: False, lambda: None)


def compare(parts: list[Regression], topology: str, tolerance: float = 1e-6) -> dict[str, Any]:
    """Rounds until both residuals are within ``tolerance``, under each rule for the penalty."""
    rounds = {
        rule: len(solve(parts, topology, adapt=rule, tolerance=tolerance).residuals)
        for rule in ("thesis", "he", "none")
    }
    guess = solve(parts, topology, adapt="none", max_iterations=1).beta
    best = (rounds["none"], guess)
    for beta in guess * np.geomspace(0.1, 1000, CANDIDATES):
        found = solve(
            parts, topology, beta=beta, adapt="none", tolerance=tolerance, max_iterations=best[0]
        )
        best = min(best, (len(found.residuals), beta)) if found.converged else best
    return {
        "topology": topology,
        "edges": Topology(topology, len(parts)).num_edges,
        "best_beta": round(float(best[1]), 3),
        "best_fixed": best[0],
        "adaptive": rounds["thesis"],
        "he": rounds["he"],
        "first_guess": rounds["none"],
    }
