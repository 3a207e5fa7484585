"""The axes on which plots are drawn, and their pictures."""

import io
import os
from typing import Any

from typing_extensions import TypeAliasType

from torchhawkes.runtime.files import write_whole

Axes = TypeAliasType("Axes", Any)  # matplotlib's, which is imported only to draw


def new_axes(width: float = 6, height: float = 4) -> Axes:
    """Make axes on a figure that pyplot knows nothing of, so that it never needs closing.

    Args:
        width, height: The figure's size, in inches.

    Returns:
        The axes, for a plot's ``ax``.

    Example:
        >>> ax = th.plots.history([3.0, 2.0, 1.5], th.plots.new_axes(4, 3))
    """
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained").add_subplot()


def axes_of(ax: Axes) -> Axes:
    """``ax``, or else new ones from pyplot."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def png(ax: Axes) -> bytes:
    """Render a figure in memory.

    Args:
        ax: Any axes of the figure.

    Returns:
        The bytes of a PNG file.

    Example:
        >>> th.plots.png(th.plots.history([3.0, 2.0, 1.5]))[1:4]
        b'PNG'
    """
    ax.figure.savefig(picture := io.BytesIO(), format="png", dpi=110, metadata={"Software": None})
    return picture.getvalue()


def save(ax: Axes, path: str | os.PathLike[str]) -> None:
    """Write a figure as a PNG file.

    Args:
        ax: Any axes of the figure.
        path: Where to write the file. An interrupted write leaves any old file as it was.

    Example:
        >>> th.plots.save(th.plots.history([3.0, 2.0, 1.5]), "history.png")
    """
    write_whole(path, png(ax))
