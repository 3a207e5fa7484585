"""Plots. Each draws on the axes given, or on new ones, and returns them."""

import io
import os
from typing import TYPE_CHECKING

from torchhawkes.models.storage import write_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def save(axes: "Axes", path: str | os.PathLike[str]) -> None:
    """Write their figure as a PNG file."""
    axes.figure.savefig(picture := io.BytesIO(), format="png", dpi=120)  # type: ignore[union-attr]
    write_whole(path, picture.getvalue())
