"""Maps of a model with space. `plots` offers them, and they take ``ax`` as its others do."""

from typing import Any

import numpy as np
import torch

from torchhawkes.analysis.forecast import grids
from torchhawkes.analysis.forecast.forecasting import Forecast
from torchhawkes.analysis.forecast.grids import Cells
from torchhawkes.analysis.report.canvas import Axes, axes_of
from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.models import Hawkes

DOTS, DECADES = 5000, 4


@torch.no_grad()
def background_map(
    model: Hawkes, events: Events | None = None, ax: Axes = None, cell: float | None = None
) -> Axes:
    """Map the density of the events that nothing triggered.

    Args:
        model: A fitted model with `space`.
        events: Events to draw on the map as dots.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.
        cell: The side of a cell, in coordinates. By default about 150 span the region.

    Returns:
        The axes.

    Example:
        >>> space = th.space.Gaussian(scale=1.0, region=(0, 20, 0, 20), background=[[1, 4], [2, 1]])
        >>> th.plots.save(th.plots.background_map(th.Hawkes(1, space=space)), "background.png")
    """
    cells, space = Cells.over(model, cell, across=150), grids.space_of(model)
    areas = cells.shares() * np.diff(cells.x)[0] ** 2 * cells.outline.stretch.prod()
    density = cells.background(space) / np.where(areas > 0, areas, 1)
    label = "share of the background per " + ("km²" if space.geographic else "unit of area")
    ax = _drawn(axes_of(ax), model, cells, density, label, **_by_factors(density))
    if events is not None:
        model.check(events)
        places = cells.outline.unwrapped(grids.places_of(model, events))
        ax.plot(*places[:: 1 + len(places) // DOTS].T, ".", color="k", markersize=1, alpha=0.4)
    return ax


def forecast_map(ahead: Forecast, ax: Axes = None, cell: float | None = None) -> Axes:
    """Map the expected number of events in each cell, over a forecast's horizon.

    Args:
        ahead: The result of ``th.forecast``, for a model with `space`.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.
        cell: The side of a cell, in coordinates. By default about 60 span the region.

    Returns:
        The axes.

    Example:
        >>> model = th.Hawkes(1, space=th.space.Gaussian(scale=1.0, region=(0, 20, 0, 20)))
        >>> ahead = th.forecast(model, model.simulate(20), horizon=2, samples=50)
        >>> th.plots.save(th.plots.forecast_map(ahead, cell=2), "forecast.png")
    """
    cells = Cells.over(ahead.model, cell)
    values = ahead.expected_in(cells)
    label = "expected events in a cell"
    return _drawn(axes_of(ax), ahead.model, cells, values, label, **_by_factors(values))


@torch.no_grad()
def residual_map(model: Hawkes, events: Events, ax: Axes = None, cell: float | None = None) -> Axes:
    """Map each cell's count less its expected count, in standard deviations.

    Red marks more events than the model expects, and blue fewer.

    Args:
        model: A fitted model with `space`.
        events: The observed events.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.
        cell: The side of a cell, in coordinates. By default about 20 span the region.

    Returns:
        The axes.

    Example:
        >>> model = th.Hawkes(1, space=th.space.Gaussian(scale=1.0, region=(0, 20, 0, 20)))
        >>> th.plots.save(th.plots.residual_map(model, model.simulate(50), cell=5), "residuals.png")
    """
    cells = Cells.over(model, cell, across=20)
    model.check(events)
    seen = cells.tally(grids.places_of(model, events)[as_numpy(events.in_window)])
    expected = grids.expected(model, cells, [events], 0) * events.num_sequences
    if not model.is_linear:  # whose hidden level or missed events change the total
        expected *= model.expected_counts(events).sum().item() / expected.sum()
    scores = np.sqrt(seen) + np.sqrt(seen + 1) - np.sqrt(4 * expected + 1)  # Freeman and Tukey's
    style = {"cmap": "RdBu_r", "vmin": -5, "vmax": 5}
    return _drawn(axes_of(ax), model, cells, scores, "residual, in standard deviations", **style)


def _by_factors(values: np.ndarray) -> dict[str, Any]:
    from matplotlib.colors import LogNorm

    most = values.max() or 1.0
    least = np.clip(values[values > 0].min(initial=most), most / 10**DECADES, most / 10)
    return {"cmap": "YlOrRd", "norm": LogNorm(least, most, clip=True)}


def _drawn(
    ax: Axes, model: Any, cells: Cells, values: np.ndarray, label: str, **style: Any
) -> Axes:
    shown = np.ma.masked_where(cells.shares() == 0, values).T
    ax.figure.colorbar(ax.pcolormesh(cells.x, cells.y, shown, **style), ax=ax, label=label)
    for ring in cells.outline.rings:
        ax.plot(*ring.T, color="0.3", linewidth=0.8)
    ax.set(xlim=cells.x[[0, -1]], ylim=cells.y[[0, -1]])
    ax.set_aspect(cells.outline.stretch[1] / cells.outline.stretch[0])
    ax.locator_params(nbins=5)
    ax.set_xlabel(model.space.x[:40], parse_math=False)
    ax.set_ylabel(model.space.y[:40], parse_math=False)
    return ax
