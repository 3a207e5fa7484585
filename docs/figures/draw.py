"""Draw the plots of the benchmarks page from figures.toml."""

import tomllib
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

HERE = Path(__file__).parent
SAME_SCALE = {"kernels", "topologies", "coverage"}


def draw(axes: Axes, panel: dict[str, Any]) -> None:
    names, values = zip(*panel["values"].items(), strict=True)
    axes.plot(values, names, "o")
    for name, value in panel["values"].items():
        axes.annotate(f"{value:g}", (value, name), (7, 0), textcoords="offset points", va="center")
    if "line" in panel:
        axes.axvline(panel["line"], color="grey", linewidth=1, zorder=0)
    axes.set_xscale("log" if panel.get("log") else "linear")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.set_title(panel["title"], fontsize="medium")
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.margins(x=0.3)
    axes.spines[["top", "right"]].set_visible(False)


for name, panels in tomllib.loads((HERE / "figures.toml").read_text()).items():
    figure = Figure((9, 0.9 + 0.25 * len(panels[0]["values"])), layout="constrained")
    row = figure.subplots(1, len(panels), sharex=name in SAME_SCALE, sharey=True, squeeze=False)
    for axes, panel in zip(row[0], panels, strict=True):
        draw(axes, panel)
    figure.savefig(HERE / f"{name}.png", dpi=90)
