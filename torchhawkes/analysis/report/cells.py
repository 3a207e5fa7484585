"""Places as types: the cells of a grid, and a map of their groups."""

import os

import numpy as np
import torch

from torchhawkes.analysis.report import plots
from torchhawkes.core.checks import as_numpy, positive_number
from torchhawkes.data import Events
from torchhawkes.data.marks import mark_column
from torchhawkes.models import Hawkes
from torchhawkes.models.adjacency import Community

COLOURS = "tab10", "tab20"
MARKERS = "os^Dv"


def as_types(events: Events, size: float, x: str = "longitude", y: str = "latitude") -> Events:
    """The same events, with each cell that holds any as a type, named after its middle.

    Example:
        >>> events = Events([1, 2], marks={"x": [0.5, -3.0], "y": [2.1, 2.2]})
        >>> as_types(events, 2, "x", "y").type_names
        ['x=-3 y=3', 'x=1 y=3']
    """
    places = torch.stack([mark_column(events, name) for name in (x, y)], 1)
    cells, types = (
        (places / positive_number("size", size)).floor().unique(dim=0, return_inverse=True)
    )
    names = [f"{x}={a:.10g} {y}={b:.10g}" for a, b in ((cells + 0.5) * size).tolist()]
    return events.replace(types=types, type_names=names)


def draw_groups(
    model: Hawkes,
    events: Events,
    path: str | os.PathLike[str],
    x: str = "longitude",
    y: str = "latitude",
) -> None:
    """A PNG with a mark at each type's mean place, coloured by its group and sized by its events.

    Types whose strongest membership is under twice their second are grey.
    """
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    model.check(events)
    if not isinstance(model.adjacency, Community):
        raise ValueError("A map needs groups. Fit th.adjacency.Community.")
    types, groups = as_numpy(events.types), model.adjacency.groups
    counts = np.bincount(types, minlength=model.num_types)
    across, up = (
        np.bincount(types, as_numpy(mark_column(events, name)), len(counts)) / counts.clip(min=1)
        for name in (x, y)
    )
    ranked = np.sort(np.pad(as_numpy(model.adjacency.memberships), ((0, 0), (1, 0))), 1)
    labels = np.where(ranked[:, -1] >= 2 * ranked[:, -2], as_numpy(model.adjacency.labels), -1)
    figure, colours = Figure(figsize=(13, 6), layout="constrained"), colormaps[COLOURS[groups > 10]]
    axes = figure.add_subplot(aspect="equal")
    for group in np.unique(labels[counts > 0]):
        own, name = (labels == group) & (counts > 0), f"group {group}" if group >= 0 else "unclear"
        colour = colours(group % colours.N) if group >= 0 else "0.85"
        marker = MARKERS[max(0, group) % len(MARKERS)]
        sizes = 4 + 5 * np.sqrt(counts[own] * min(1, 400 / counts.max()))
        axes.scatter(
            across[own],
            up[own],
            sizes,
            [colour],
            marker=marker,
            label=f"{name} ({own.sum()})",
            linewidths=0,
        )
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    figure.legend(loc="outside right center", frameon=False, ncols=1 + groups // 25)
    plots.save(axes, path)
