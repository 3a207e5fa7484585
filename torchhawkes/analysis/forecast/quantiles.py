"""Quantiles of simulated counts."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import checked_level, finite_array, require

ERROR = {True: "allow for the estimates' error", False: "take the estimates as known"}


def quantile(draws: Tensor, q: Any) -> Tensor:
    """Along the first dimension, the least value that a share ``q`` of the draws keep to."""
    shares = finite_array("q", q)
    require("q", shares, (shares >= 0) & (shares <= 1), "It must lie between 0 and 1.")
    return torch.from_numpy(np.quantile(draws.numpy(), shares, 0, method="inverted_cdf")).double()


def interval(draws: Tensor, level: float) -> Tensor:
    """The two ends of the middle ``level`` of the draws."""
    return quantile(draws, [(1 - checked_level(level)) / 2, (1 + level) / 2])
