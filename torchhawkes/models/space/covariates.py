"""A background that follows maps, such as one of the population."""

import os
import zipfile
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import finite_array
from torchhawkes.core.parameters import Quantity
from torchhawkes.core.parts import Natural, Part
from torchhawkes.core.typing import ArrayLike
from torchhawkes.models.space.grids import Grid, cells_of, shares_inside
from torchhawkes.models.space.regions import Array, Outline
from torchhawkes.ops.precision import take


class Covariates(Part):
    r"""A background whose density follows some maps. Pass it as a space's ``background``.

    .. math:: u(x, y) \propto \exp\left(c \cdot z(x, y)\right)

    The logarithm of a population, with a coefficient of one, gives events in proportion to it.

    Args:
        maps: The covariates z as grids ``[nx, ny]`` over the region's bounding box, from its least
            x and y: a dict by name, an array ``[P, nx, ny]``, or one grid.
        coefficients: c, a number or ``[P]``. None leaves them to the data.
        names: Those of the maps, if they are no dict.

    Example:
        >>> town = th.space.Covariates({"people": np.log([[1.0], [3.0]])}, coefficients=1.0)
        >>> space = th.space.Gaussian(scale=0.1, region=(0, 2, 0, 1), background=town)
        >>> space.background_at(torch.tensor([[1.5, 0.5]]).double()).round(decimals=6).tolist()
        [0.75]
    """

    family = "covariates"
    defining: ClassVar[tuple[str, ...]] = ("density", "draw")
    learn = False  # by alternating with the parameters, as a `Smoothed` does
    maps: Tensor
    coefficients = Natural("``[P]``.")
    _inside: tuple[Outline, Tensor] | None = None

    def __init__(
        self,
        maps: Mapping[str, ArrayLike] | ArrayLike,
        coefficients: ArrayLike | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        if isinstance(maps, Mapping):
            names, maps = list(maps), list(maps.values())
        grids = finite_array("maps", maps)
        grids = grids[None] if grids.ndim == 2 else grids
        self.names = [str(own) for own in names or range(len(grids) if grids.ndim else 0)]
        if grids.ndim != 3 or not grids.size or len(self.names) != len(grids):
            raise ValueError(
                f"maps has shape {list(grids.shape)}. Give a grid [nx, ny] for each covariate."
            )
        self.register_buffer("maps", torch.from_numpy(grids))
        self._coefficients = Quantity("coefficients", coefficients, 0.0).describe(axes="map")
        self._coefficients.spread_over((len(grids),))

    @classmethod
    def read(cls, path: str | os.PathLike[str], coefficients: Any = None) -> "Covariates":
        """From an ``.npz`` file with a grid for each covariate, as ``numpy.savez`` writes it."""
        try:
            with np.load(path, allow_pickle=False) as file:
                maps = dict(file)
        except (OSError, EOFError, ValueError, TypeError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"Cannot read maps from {path} ({error}). Give an .npz file."
            ) from None
        return cls(maps, coefficients)

    def entry_names(self) -> dict[str, list[str]]:
        return {"map": self.names}

    def start(self, outline: Outline, places: Array) -> None:
        """Prepare for a fit."""
        sizes = self.maps.flatten(1)[:, self._shares(outline) > 0].std(1, correction=0)
        self._coefficients.start(0 * sizes, torch.where(sizes > 0, 1 / sizes, 1.0))

    def at(self, outline: Outline, places: Tensor, kept: Callable[..., Tensor]) -> Tensor:
        """`density`, with its gradient."""
        size = self.maps.shape[1:]
        cells = kept(lambda own: np.ravel_multi_index(cells_of(outline, own, size), size), size)
        values = self._values()
        mass = (values * self._shares(outline).to(values)).mean() * outline.size.prod()
        return take(values / mass, cells.to(values.device)).to(places.device)

    def density(self, outline: Outline, places: Array) -> Array:
        """With a mass of one in the region. It goes on outside."""
        return self._grid().density(outline, places)

    def draw(self, outline: Outline, rng: np.random.Generator, count: int) -> Array:
        """Draw ``count`` places inside the region, as ``[count, 2]``."""
        return self._grid().draw(outline, rng, count)

    def _values(self) -> Tensor:
        logs = self.coefficients @ self.maps.flatten(1)
        return (logs - logs.detach().max()).exp()

    def _grid(self) -> Grid:
        return Grid(self._values().detach().cpu().double().view(self.maps.shape[1:]))

    def _shares(self, outline: Outline) -> Tensor:
        """Of each cell, within the region."""
        if self._inside is None or self._inside[0] is not outline:
            found = shares_inside(outline, self.maps.shape[1:]).ravel()
            vars(self)["_inside"] = (outline, torch.from_numpy(found))
        assert self._inside is not None
        return self._inside[1].to(self.maps.device)
