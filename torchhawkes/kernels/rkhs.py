"""Responses of any smooth shape, as functions in a reproducing kernel Hilbert space."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import (
    Check,
    one_of,
    optional,
    positive_number,
    whole_between,
    whole_number,
)
from torchhawkes.kernels import forms
from torchhawkes.kernels.base import flat
from torchhawkes.kernels.custom import Tabulated
from torchhawkes.kernels.histogram import Histogram

REPRODUCING = ("gaussian", "laplacian", "polynomial")
MAX_POINTS, MAX_DEGREE = 500, 20


class RKHS(Tabulated):
    """Each pair's response is a function on ``(0, window]``, kept as its values on a grid.

    A component is the hat of one grid point, so the adjacency, ``[D, D, points]``, holds the
    functions. `trainers.RKHS` keeps them smooth; any other trainer fits the points freely.

    Args:
        window: The lag at which the responses end. None leaves it to the first events.
        points: The size of the grid, up to 500.
        offset: For heavy tails: the grid, and the smoothing, are even in ``log(lag + offset)``.
        reproducing: ``"gaussian"``, ``"laplacian"`` or ``"polynomial"``, the reproducing kernel.
        bandwidth: That of the first two, as a lag on an even grid. None narrows it as events come.
        degree: That of the polynomial, which is even and at most 20.

    References:
        Yang, Etesami, He and Kiyavash (2018), *Nonparametric Hawkes processes: online estimation
        and generalization bounds*.

    Example:
        >>> th.kernels.RKHS(window=2.0, points=3).density([0.5]).round(decimals=6).tolist()
        [[1.0, 0.5, 0.0]]
    """

    family = "rkhs"
    basis = "hats"
    checks: ClassVar[dict[str, Check]] = {
        "offset": optional(positive_number),
        "bandwidth": optional(positive_number),
    }

    def __init__(
        self,
        window: float | None = None,
        points: int = 61,
        offset: float | None = None,
        reproducing: str = "gaussian",
        bandwidth: float | None = None,
        degree: int = 8,
    ) -> None:
        one_of(*REPRODUCING)("reproducing", reproducing)
        points = whole_between(2, MAX_POINTS)("points", points)
        if whole_number("degree", degree, least=2) % 2 or degree > MAX_DEGREE:
            raise ValueError(f"degree={degree} must be even, and at most {MAX_DEGREE}.")
        if reproducing == "polynomial" and points <= degree:
            raise ValueError(f"points={points} cannot hold degree={degree}. Raise points.")
        super().__init__(np.linspace(0, 1, int(points)))
        self.reproducing, self.degree, self.offset = reproducing, int(degree), offset
        self.fix("reproducing", "degree", "offset", points=points)
        self._components, self.bandwidth, self.is_set = points, bandwidth, False
        if window is not None:
            self.start(positive_number("window", window))

    def start(self, window: float) -> None:
        """Lay the grid over ``window``."""
        places = np.linspace(0, 1, self.components)
        if self.offset is not None:
            places = np.expm1(places * np.log1p(window / self.offset))
        self.edges.copy_(torch.from_numpy(window * (places / places[-1])))
        self.is_set = True

    def masses(self) -> Tensor:
        """``[points]``, the area under each hat. A weight is that times the function's value."""
        return hat_masses(flat(self.edges))

    def heights(self) -> Tensor:
        rising = self.edges.new_tensor((forms.NODES + 1) / 2)[:, None]
        units = torch.eye(self.components, dtype=rising.dtype, device=rising.device)[:, None]
        return units[:-1] * (1 - rising) + units[1:] * rising

    def kinks(self) -> Tensor:
        return flat(self.edges)

    settle, upgrade = Histogram.settle, Histogram.upgrade

    def state(self) -> dict[str, Any]:
        return {**super().state(), "window": self.edges[-1].item() if self.is_set else None}


def hat_masses(nodes: Tensor) -> Tensor:
    """The area under the hat of height one at each node."""
    widths = torch.nn.functional.pad(nodes.diff(), (1, 1))
    return (widths[:-1] + widths[1:]) / 2
