"""Expected numbers of events in the cells of a map."""

import dataclasses
import os
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.checks import as_numpy, finite_array, positive_number
from torchhawkes.data import Events
from torchhawkes.models import Hawkes
from torchhawkes.models.space import Space
from torchhawkes.models.space.regions import Outline
from torchhawkes.runtime.files import write_whole
from torchhawkes.runtime.forks import need_threads

Array = NDArray[np.float64]

MAX_CELLS, MAX_ENTRIES = 1_000_000, 50_000_000  # in space, and with the magnitudes
POINTS, MOST_PER_SIDE = 250_000, 16  # at which the background is evaluated, in all and in a cell
CHILDREN, AT_ONCE = 2_000_000, 250_000  # that are drawn to spread the triggered events
DEPTHS = (0.0, 30.0)  # in km. The format needs them, and the model has none.


class Cells(NamedTuple):
    """The edges of square cells over a region's bounding box. Longitudes may run on past 180."""

    x: Array
    y: Array
    outline: Outline

    @classmethod
    def over(cls, model: Any, size: float | None, across: int = 60) -> "Cells":
        """Their edges are multiples of ``size``, which is by default a round one."""
        outline = space_of(model).outline()
        if size is None:
            sizes = np.outer([1, 2, 5], 10.0 ** np.arange(-12, 13)).ravel()
            size = sizes[
                np.abs(np.log(sizes * across / (outline.high - outline.low).max())).argmin()
            ]
        size = positive_number("cell", size)
        first, last = np.floor(outline.low / size + 1e-9), np.ceil(outline.high / size - 1e-9)
        if (count := (last - first).prod()) > MAX_CELLS:
            raise ValueError(
                f"cell={size:g} makes {count:.3g} cells, and the limit is {MAX_CELLS:,}. Use "
                "larger ones."
            )
        x, y = (size * np.arange(a, max(b, a + 1) + 1) for a, b in zip(first, last, strict=True))
        return cls(x, y, outline)

    def tally(self, places: Array) -> Array:
        """``[nx, ny]``, the numbers of the places that lie in the region."""
        own = self.outline.unwrapped(places)
        own = own[self.outline.covers(own)].clip([self.x[0], self.y[0]], [self.x[-1], self.y[-1]])
        return np.histogramdd(own, self[:2])[0]

    def shares(self) -> Array:
        """``[nx, ny]``, how much of each lies in the region."""
        found = self.outline.shares(self.x, self.y)
        return found * (found > 1e-9)

    def background(self, space: Space) -> Array:
        """``[nx, ny]``, each one's share of the background events."""
        size = (len(self.x) - 1, len(self.y) - 1)
        fine = int(np.clip((POINTS / np.prod(size)) ** 0.5, 1, MOST_PER_SIDE))
        x, y = (np.linspace(own[0], own[-1], fine * (len(own) - 1) + 1) for own in self[:2])
        middles = np.stack(
            np.meshgrid((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2, indexing="ij"), 2
        )
        density = space.landscape.density(self.outline, middles.reshape(-1, 2))
        masses = density.reshape(middles.shape[:2]) * self.outline.shares(x, y)
        return masses.reshape(size[0], fine, size[1], fine).sum((1, 3)) / masses.sum()


@dataclasses.dataclass(frozen=True, repr=False)
class Rates:
    """A forecast as the expected number of events in each cell and bin of magnitudes.

    Attributes:
        values: ``[nx, ny, M]``.
        x, y: The edges of the cells. Across the date line, longitudes run on past 180.
        magnitudes: ``[M]``, where each bin begins. The last one has no end. Without an impact there
            is one bin, from minus infinity.
    """

    values: Tensor
    cells: Cells
    magnitudes: Array

    @property
    def x(self) -> Array:
        """The edges of the cells along x, or in longitude."""
        return self.cells.x

    @property
    def y(self) -> Array:
        """The edges of the cells along y, or in latitude."""
        return self.cells.y

    def __repr__(self) -> str:
        size = " x ".join(map(str, self.values.shape))
        return f"Rates({self.values.sum():.6g} events in {size} cells and magnitudes)"

    def write(self, path: str | os.PathLike[str]) -> None:
        """In CSEP's text format, which ``csep.load_gridded_forecast`` reads from a .dat file."""
        import polars as pl

        need_threads("Writing rates")
        if np.isinf(self.magnitudes).any():
            raise ValueError("CSEP's format needs magnitudes. Give the model an impact.")
        column, row, bin_ = np.nonzero(
            np.broadcast_to(self.cells.shares()[..., None], self.values.shape)
        )
        side, lows = self.x[1] - self.x[0], self.magnitudes
        corners = np.stack([self.x[column] + side / 2, self.y[row]], 1)
        wests = self.cells.outline.wrapped(corners)[:, 0] - side / 2
        highs = np.append(lows[1:], 2 * lows[-1] - lows[-2] if len(lows) > 1 else lows[0] + 10)
        edges = [
            wests,
            wests + side,
            self.y[row],
            self.y[row + 1],
            *DEPTHS,
            lows[bin_],
            highs[bin_],
        ]
        columns = [np.round(own, 9) for own in np.broadcast_arrays(*edges)]
        columns += [self.values.numpy()[column, row, bin_], np.ones_like(row)]
        text = pl.DataFrame(dict(zip("abcdefghij", columns, strict=True)))
        write_whole(path, text.write_csv(include_header=False, separator="\t").encode())


def space_of(model: Any) -> Space:
    """The model's, or an error that says what a map needs."""
    if getattr(model, "space", None) is None:
        raise ValueError(
            "A map needs a th.Hawkes with space=, such as th.space.PowerLaw('x', 'y')."
        )
    return model.space


def places_of(model: Hawkes, events: Events) -> Array:
    """``[N, 2]``, wherever they lie."""
    return (
        np.stack([as_numpy(events.marks[name]) for name in model.mark_names[-2:]], 1)
        if len(events)
        else np.empty((0, 2))
    )


def by_magnitude(model: Hawkes, values: Array, cells: Cells, magnitudes: Any) -> Rates:
    """``values``, ``[nx, ny]``, shared out by the law of the marks."""
    if model.impact is None:
        if magnitudes is not None:
            raise ValueError("magnitudes needs a model with an impact. Leave it out.")
        return Rates(torch.from_numpy(values[..., None]), cells, np.array([-np.inf]))
    marks, shares = as_numpy(model.impact.main.distribution())
    if magnitudes is None:
        step = max(0.1, 10 ** np.ceil(np.log10(np.ptp(marks) / 150 + 1e-9)))
        magnitudes = step * np.arange(
            np.floor(marks.min() / step + 1e-6), marks.max() / step + 1e-6
        )
    lows = finite_array("magnitudes", magnitudes).reshape(-1).round(9)
    if not len(lows) or (np.diff(lows) <= 0).any():
        raise ValueError("magnitudes must rise. Give where each bin begins, as in [4.0, 4.5, 5.0].")
    if values.size * len(lows) > MAX_ENTRIES:
        raise ValueError(
            f"The grid passes {MAX_ENTRIES:,} entries. Use larger cells or fewer bins."
        )
    bins = np.bincount(np.searchsorted(lows, marks + 1e-6, "right"), shares, len(lows) + 1)[1:]
    return Rates(torch.from_numpy(values[..., None] * bins), cells, lows)


@torch.no_grad()
def expected(model: Hawkes, cells: Cells, parts: list[Events], seed: int) -> Array:
    """``[nx, ny]``, ∫ λ over each cell and a window, in the mean over each part's sequences.

    The first part's windows give the background. Each event's children are spread by drawing many.
    """
    space, rng, own = space_of(model), np.random.default_rng(seed), parts[0]
    total = model.baseline.on(own).integral().item() / own.num_sequences
    found = total * cells.background(space)
    for events in filter(len, parts):
        children, places = _children(model, events), places_of(model, events)
        excess = model.excess(model.impact.main.column(events) if model.impact else events.times)
        # Every parent gets its share of the draws, to within one.
        bounds = children.cumsum()
        for first in range(0, CHILDREN if bounds[-1] > 0 else 0, AT_ONCE):
            ranks = (first + np.arange(AT_ONCE) + 0.5) / CHILDREN * bounds[-1]
            parents, layers = np.divmod(np.searchsorted(bounds, ranks), children.shape[1])
            born, is_in = space.draw_children(rng, places[parents], excess[parents], layers)
            found += cells.tally(born[is_in]) * bounds[-1] / CHILDREN / events.num_sequences
    return found


def _children(model: Hawkes, events: Events) -> Array:
    """``[N, layers]``, each event's expected children in its window, inside the region or not."""
    weights, found = model.adjacency.values[..., None], []
    weights = weights * model.surface.table if model.surface else weights
    lags = [events.per_event(edge) - events.times for edge in (events.starts, events.ends)]
    size = max(1, AT_ONCE // weights.numel())
    for before, after, types in zip(
        *(own.split(size) for own in (*lags, events.types)), strict=True
    ):
        masses = model.kernel.cdf(after) - model.kernel.cdf(before)
        masses = masses if model.kernel.per_pair else masses[:, None, None]
        each = (masses[..., None] * weights).sum((1, 3))
        found.append(each[torch.arange(len(types), device=types.device), types])
    strengths = 1 if model.impact is None else model.impact(model.impact.column(events))[:, None]
    return as_numpy(torch.cat(found) * strengths).clip(min=0)
