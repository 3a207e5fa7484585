"""Weights that mix a few shapes, which all pairs of types share."""

import torch
from torch import Tensor

from torchhawkes.core.checks import whole_between
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike
from torchhawkes.models.adjacency.base import Adjacency, require_dense_memory
from torchhawkes.models.adjacency.factored import factor

MAX_SHAPES = 100


class Basis(Adjacency):
    r"""Every pair's response is a mix of the same few shapes, which the fit learns too.

    .. math:: A[i, j, k] = \sum_r \mathrm{amplitudes}[i, j, r] \, \mathrm{profiles}[r, k]

    Each shape is itself a mix of the kernel's components, so give it many fixed ones: the bins of a
    `Histogram`, or the hats of an `RKHS` kernel for continuous shapes. These are the basis kernels
    of Zhou, Zha and Song (2013), *Learning triggering kernels for multi-dimensional Hawkes
    processes*.

    Args:
        count: How many shapes there are.
        amplitudes: ``[D, D, count]``. None leaves them to the data.
        profiles: ``[count, K]``, likewise.

    Example:
        >>> basis = th.adjacency.Basis(1, amplitudes=[[[0.5]]], profiles=[[0.75, 0.25]])
        >>> th.Hawkes(1, th.kernels.Histogram([0, 1, 2]), 1.0, basis).triggering([0.5]).item()
        0.375
    """

    family = "basis"
    count: int
    amplitudes = Natural()
    profiles = Natural()

    def __init__(
        self, count: int = 2, amplitudes: ArrayLike | None = None, profiles: ArrayLike | None = None
    ) -> None:
        super().__init__()
        self.fix(count=whole_between(1, MAX_SHAPES)("count", count))
        self._amplitudes = factor("amplitudes", amplitudes, "target source factor")
        self._profiles = factor("profiles", profiles, "factor component")

    @property
    def values(self) -> Tensor:
        return self.amplitudes @ self.profiles

    @property
    def shapes(self) -> Tensor:
        """``[count, K]``, the profiles, each scaled to a sum of one."""
        return torch.nn.functional.normalize(self.profiles, 1, 1)

    @property
    def components(self) -> int | None:
        return self.profiles.shape[1] if self.profiles.ndim == 2 else None

    def degree(self) -> int:
        return 2

    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        require_dense_memory(num_types, components)
        # Shapes that began alike would stay alike, so each leans to its own stretch of components.
        places, peaks = ((torch.arange(n).double() + 0.5) / n for n in (components, self.count))
        bumps = 0.1 + (-((self.count * (places - peaks[:, None])) ** 2)).exp()
        even = bumps.new_full((num_types, num_types, self.count), 0.5 / num_types / self.count)
        guesses = (even, bumps / bumps.sum(1, keepdim=True))
        for part, guess in zip((self._amplitudes, self._profiles), guesses, strict=True):
            if not part.is_set and not part.raw.ndim:
                part.allocate(guess)
            if part.raw.shape != guess.shape:
                raise ValueError(
                    f"{part.name} has shape {list(part.raw.shape)}. Give {list(guess.shape)}."
                )

    def start(self, rates: Tensor, shares: Tensor, strength: float) -> None:
        guess = (rates / rates.sum())[:, None, None] * shares.sum() / self.count / strength
        self._amplitudes.start(guess.expand_as(self.amplitudes), guess)
        self._profiles.start(self.profiles, self.profiles.mean())

    def extra_repr(self) -> str:
        return f"count={self.count}"
