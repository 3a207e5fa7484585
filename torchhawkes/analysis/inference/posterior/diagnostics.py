"""Whether chains have mixed, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""

from typing import NamedTuple

import numpy as np

from torchhawkes.optim import Vector

MAX_R_HAT, LEAST_SIZE, MAX_DIVERGENCES = 1.05, 100, 0.05


class Diagnostics(NamedTuple):
    """How far the draws can be trusted.

    Attributes:
        method: ``"hmc"``, or ``"laplace"`` for independent draws from a Gaussian.
        r_hat: The worst parameter's spread over all chains, over that within one. It is near one.
        effective_size: How many independent draws the worst parameter's are worth.
        divergences: The share of the moves that broke off, where the posterior curves too sharply.
    """

    method: str
    r_hat: float
    effective_size: float
    divergences: float

    def faults(self, draws: int) -> list[str]:
        """In words, what is poor for so many draws."""
        checks = {
            f"the chains disagree (R-hat {self.r_hat:.2f})": self.r_hat > MAX_R_HAT + 10 / draws,
            f"they are worth {self.effective_size:.0f} independent ones": (
                self.effective_size < min(LEAST_SIZE, draws / 5)
            ),
            f"{self.divergences:.0%} of the moves diverged": self.divergences > MAX_DIVERGENCES,
        }
        return [fault for fault, is_found in checks.items() if is_found]


def mixing(points: Vector) -> tuple[float, float]:
    """The worst split R-hat and effective size of the ranks of ``[chains, moves, P]``."""
    from scipy import special, stats

    length = points.shape[1] // 2
    halves = np.concatenate([points[:, :length], points[:, -length:]])
    ranks = stats.rankdata(halves.reshape(-1, points.shape[2]), axis=0)
    scores = special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)
    spectra = np.abs(np.fft.rfft(scores - scores.mean(1, keepdims=True), 2 * length, 1)) ** 2
    covariances = np.fft.irfft(spectra, axis=1)[:, :length].mean(0) / (length - 1)
    within = covariances[0].clip(min=1e-12)
    total = within * (length - 1) / length + scores.mean(1).var(0, ddof=1)
    correlations = 1 - (within - covariances) / total
    pairs = correlations[: length - length % 2].reshape(length // 2, 2, -1).sum(1)
    lag = 2 * np.minimum.accumulate(pairs.clip(min=0)).sum(0) - 1  # Geyer's monotone sequence
    return float((total / within).max() ** 0.5), float(len(ranks) / lag.clip(min=1).max())
