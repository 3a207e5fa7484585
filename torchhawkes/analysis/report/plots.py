"""Plots. Each draws on the matplotlib axes ``ax``, or on new ones, and returns them.

Where there are many types, they show the busiest or the strongest, and say so.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from torchhawkes.analysis.diagnostics.rescaling import pooled_residuals, residuals
from torchhawkes.analysis.forecast.forecasting import Forecast
from torchhawkes.analysis.inference.posterior.draws import Posterior
from torchhawkes.analysis.inference.reproduction import reproduction_number
from torchhawkes.analysis.inference.tables import edge_list
from torchhawkes.analysis.report.canvas import Axes, axes_of, new_axes, png, save
from torchhawkes.analysis.report.maps import background_map, forecast_map, residual_map
from torchhawkes.core.checks import as_numpy, positive_number
from torchhawkes.data import Bins, Counts, Events, units
from torchhawkes.models import Hawkes, Model
from torchhawkes.models.base import checked_model
from torchhawkes.models.hawkes import require_hawkes
from torchhawkes.trainers import FitResult

__all__ = [
    "background_map",
    "baseline",
    "branching_matrix",
    "counts",
    "forecast",
    "forecast_map",
    "history",
    "intensity",
    "kernels",
    "new_axes",
    "png",
    "qq",
    "rate",
    "recovery",
    "reproduction",
    "residual_map",
    "save",
]

LINES, CELLS, LABELLED = 6, 500, 30  # types or pairs as lines, in a matrix, and named there
POINTS, TICKS, STEPS = 1000, 3000, 60
MAX_LABEL = 16


@torch.no_grad()
def intensity(
    model: Model,
    events: Events,
    ax: Axes = None,
    start: float | None = None,
    end: float | None = None,
    sequence: int = 0,
) -> Axes:
    """Plot the intensity of the busiest types over time, above a tick for each event.

    Args:
        model: A fitted model.
        events: The events that drive the intensity.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.
        start, end: The stretch of time to show. By default it is the whole window.
        sequence: The index of the sequence to show.

    Returns:
        The axes.

    Example:
        >>> model = th.Hawkes(1, baseline=1.0, adjacency=0.5)
        >>> th.plots.save(th.plots.intensity(model, model.simulate(30)), "intensity.png")
    """
    ax, own = axes_of(ax), events.select([sequence])
    own = own.window(own.start if start is None else start, own.end if end is None else end)
    times, shown = as_numpy(own.times[own.scored]), _busiest(own)
    marked = times[:: 1 + len(times) // TICKS]
    at = np.concatenate(
        [np.linspace(own.start, own.end, POINTS), marked, np.nextafter(marked, np.inf)]
    )
    at = np.unique(at)[:: 1 + len(at) * model.num_types // 3_000_000]
    values, types = as_numpy(model.intensity(own, at)), as_numpy(own.types[own.scored])
    lines = []
    for row, kind in enumerate(shown):
        lines += ax.plot(_on_axis(own, at), values[:, kind], linewidth=0.8)
        ticks = times[types == kind]
        ticks = _on_axis(own, ticks[:: 1 + len(ticks) // TICKS])
        style = {"color": lines[-1].get_color(), "markersize": 4, "alpha": 0.5}
        ax.plot(
            ticks,
            np.full(len(ticks), 0.02 + 0.025 * row),
            "|",
            transform=ax.get_xaxis_transform(),
            **style,
        )
    drawn = values[:, shown]
    if drawn.min() > 0 and drawn.max() > 100 * np.median(drawn):
        ax.set_yscale("log")
    ax.margins(x=0.01, y=0.08 + 0.03 * len(shown))
    if ax.get_yscale() == "linear":  # the ticks lie below zero
        ax.set_yticks([y for y in ax.get_yticks() if 0 <= y <= ax.get_ylim()[1]])
    _label_time(ax, own)
    ax.set_ylabel(f"events per {own.unit or 'unit of time'}")
    names = [events.type_names[kind] for kind in shown]
    return _legend(ax, lines, names, events.num_types, loc="upper left", bbox_to_anchor=(1, 1))


@torch.no_grad()
def kernels(model: Hawkes | Posterior, ax: Axes = None, reach: float | None = None) -> Axes:
    """Plot the triggering functions of the strongest pairs of types against the lag.

    Args:
        model: A fitted model. With its `posterior` instead, each curve has a 95% band.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.
        reach: The longest lag to show. By default 99% of the curves' mass has passed by then.

    Returns:
        The axes, which are logarithmic for a heavy tail.

    Example:
        >>> model = th.Hawkes(1, th.kernels.Gamma(3.0, 1.0), adjacency=0.5)
        >>> th.plots.save(th.plots.kernels(model), "kernels.png")
    """
    draws, model = _apart(model)
    ax, numbers = axes_of(ax), {name: n for n, name in enumerate(model.type_names)}
    pairs = edge_list(model, top=LINES).head(LINES).select("target", "source").rows()
    rows, columns = ([numbers[pair[n]] for pair in pairs] for n in (0, 1))
    weights = as_numpy(model.adjacency.values[rows, columns])

    def mixed(values: torch.Tensor, sizes: np.ndarray) -> np.ndarray:
        own = values[:, rows, columns] if model.kernel.per_pair else values[:, None]
        return (as_numpy(own) * sizes).sum(-1)

    lags = min(model.kernel.window().item(), model.kernel.cutoff or 1e30) * np.geomspace(
        1e-40, 1, 2000
    )
    masses = mixed(model.kernel.cdf(lags), np.abs(weights)).sum(1)
    early, middle, late = (
        lags[np.argmax(masses >= share * masses[-1])] for share in (0.01, 0.5, 0.99)
    )
    late = late if reach is None else positive_number("reach", reach)
    is_heavy = late > 30 * middle
    lags = np.geomspace(early, late, POINTS) if is_heavy else np.linspace(0, late, POINTS)[1:]

    def curves(own: Hawkes) -> np.ndarray:
        return mixed(own.kernel.density(lags), as_numpy(own.adjacency.values[rows, columns]))

    lines = _with_bands(ax, lags, curves, model, draws) if pairs else []
    if is_heavy:
        ax.set(xscale="log", yscale="linear" if model.link else "log")
    ax.set(xlabel="lag" + (f", in {model.unit}s" if model.unit else ""), ylabel="added intensity")
    names = [f"{_short(source)} → {_short(target)}" for target, source in pairs]
    return _legend(ax, lines, names, model.num_types**2, "strongest")


@torch.no_grad()
def baseline(
    model: Hawkes | Posterior, events: Events, ax: Axes = None, member: int | None = None
) -> Axes:
    """Plot the background rates of the busiest types, over the windows or over one cycle.

    A hidden level is drawn at its mean given the earlier events, in the first sequence.

    Args:
        model: A fitted model. With its `posterior` instead, each curve has a 95% band.
        events: The events that the model was fitted to.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.
        member: The number of one baseline in a product or a sum, to draw that alone.

    Returns:
        The axes.

    Example:
        >>> model = th.Hawkes(1, baseline=th.baselines.Periodic(24, bins=2, rate=[1.0, 3.0]))
        >>> th.plots.save(th.plots.baseline(model, model.simulate(48)), "baseline.png")
    """
    draws, model = _apart(model)
    events = model.scored(events)
    part = model.baseline if member is None else model.baseline.members()[member]
    ax, shown, period = axes_of(ax), _busiest(events), getattr(part, "period", np.inf)
    at = np.linspace(events.start, min(events.end, events.start + period), POINTS, endpoint=False)

    def curves(own: Hawkes) -> np.ndarray:
        rates = (own.baseline if member is None else own.baseline.members()[member]).at(at)
        if part.hidden is not None and not events.is_binned:
            rates = rates * own.hidden_level(events, at, 0)
        return as_numpy(rates[:, shown])

    lines = _with_bands(ax, _on_axis(events, at), curves, model, draws)
    _label_time(ax, events)
    ax.set_ylim(bottom=0)
    rate = f"background events per {events.unit or 'unit of time'}"
    ax.set_ylabel("factor on the background" if part.is_factor else rate)
    return _legend(ax, lines, [events.type_names[kind] for kind in shown], events.num_types)


@torch.no_grad()
def recovery(model: Hawkes | Posterior, ax: Axes = None) -> Axes:
    """Plot the first types' factors on their rates, by the time since their own last event.

    Args:
        model: A fitted model with a ``recovery``. With its `posterior`, each curve has a 95% band.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.

    Returns:
        The axes.

    Example:
        >>> model = th.Hawkes(1, recovery=th.recovery.Piecewise([0.1, 0.3], [0.0, 1.5]))
        >>> th.plots.save(th.plots.recovery(model), "recovery.png")
    """
    draws, model = _apart(model)
    if model.recovery is None:
        raise ValueError("The model has no recovery. Fit one with recovery=th.recovery.Spline().")
    ax, edges = axes_of(ax), model.recovery.edges(model.num_types)[:LINES]
    ages = np.geomspace(edges.min().item() / 2, edges.max().item() * 2, POINTS)

    def factors(own: Any) -> Any:
        return as_numpy(own.recovery.at(ages)[:, :LINES])

    lines = _with_bands(ax, ages, factors, model, draws)
    unit = f" ({model.unit}s)" if model.unit else ""
    ax.set(
        xscale="log", xlabel=f"time since the type's last event{unit}", ylabel="factor on the rate"
    )
    ax.set_ylim(bottom=0)
    return _legend(ax, lines, model.type_names[:LINES], model.num_types)


@torch.no_grad()
def counts(model: Hawkes, counts: Counts | Bins, ax: Axes = None, sequence: int = 0) -> Axes:
    """Plot the counts of the busiest types as dots, with each bin's expected count as a line.

    Args:
        model: A model with a ``counting`` part.
        counts: The observed `Counts`.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.
        sequence: The index of the sequence to show.

    Returns:
        The axes.

    Example:
        >>> model = th.Hawkes(1, baseline=20.0, adjacency=0.5, counting=th.counting.Poisson())
        >>> th.plots.save(th.plots.counts(model, model.simulate_counts(30)), "counts.png")
    """
    ax, bins, lines = axes_of(ax), model.scored(counts).select([sequence]), list[Any]()
    at, means = _on_axis(bins, as_numpy(bins.edges[:-1])), model.bin_means(bins)
    for kind in (shown := _busiest(bins)):
        expected = means[0, :, kind].masked_fill(~bins.scored[0, :, kind], torch.nan)
        lines += ax.plot(at, as_numpy(expected), linewidth=0.8)
        ax.plot(
            at, as_numpy(bins.table[0, :, kind]), ".", markersize=3, color=lines[-1].get_color()
        )
    _label_time(ax, bins)
    ax.set_ylabel("events in a bin")
    return _legend(ax, lines, [bins.type_names[kind] for kind in shown], bins.num_types)


def reproduction(model: Hawkes | Posterior, events: Events | Counts, ax: Axes = None) -> Axes:
    """Plot R(t) of the busiest types, with the 95% bands of `reproduction_number`.

    Args:
        model: A fitted model with `adjacency.Reproduction`, or its `posterior`.
        events: The counts or events that the model was fitted to.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.

    Returns:
        The axes.

    Example:
        >>> weights = th.adjacency.Reproduction(every=2)
        >>> model = th.Hawkes(1, th.kernels.SerialInterval([1.0]), th.baselines.Zero(), weights)
        >>> counts = th.Counts(range(6), [100, 200, 400, 200, 100])
        >>> th.plots.save(th.plots.reproduction(th.fit(model, counts).model, counts), "r.png")
    """
    ax, data, lines = axes_of(ax), _apart(model)[1].scored(events), list[Any]()
    at, shown = np.linspace(data.start, data.end, POINTS, endpoint=False), _busiest(data)
    table = reproduction_number(model, data, at).select("estimate", "low", "high").to_numpy()
    values, lows, highs = table.reshape(POINTS, -1, 3)[:, shown].T
    top = max(1.5, min(1.5 * values.max(), highs.max()))
    for value, low, high in zip(values, lows, highs.clip(max=2 * top), strict=True):
        lines += ax.plot(_on_axis(data, at), value)
        style = {"color": lines[-1].get_color(), "alpha": 0.2, "linewidth": 0}
        ax.fill_between(_on_axis(data, at), low, high, **style)
    ax.axhline(1, color="0.5", linewidth=0.8)
    _label_time(ax, data)
    ax.set(ylim=(0, 1.05 * top), ylabel="reproduction number")
    return _legend(ax, lines, [data.type_names[kind] for kind in shown], data.num_types)


@torch.no_grad()
def branching_matrix(model: Hawkes, ax: Axes = None) -> Axes:
    """Plot the branching matrix as a heat map, with a row for each target.

    Past 500 types, it shows those with the most children. Communities are drawn side by side.

    Args:
        model: A fitted model.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.

    Returns:
        The axes.

    Example:
        >>> model = th.Hawkes(2, adjacency=[[0.3, 0.0], [0.4, 0.2]])
        >>> th.plots.save(th.plots.branching_matrix(model), "matrix.png")
    """
    require_hawkes(model, "This plot")
    ax, adjacency = axes_of(ax), model.adjacency
    shown = (
        adjacency.outgoing().abs().sum(1).topk(min(CELLS, model.num_types)).indices.sort().values
    )
    if (labels := adjacency.labels) is not None:
        shown = shown[labels[shown].argsort(stable=True)]
    matrix = as_numpy(adjacency.columns(shown)[shown] * model.mean_impact())
    largest = (
        np.quantile(np.abs(matrix[matrix != 0]), 1 if len(shown) <= LABELLED else 0.99)
        if matrix.any()
        else 1
    )
    colours = {"cmap": "RdBu_r", "vmin": -largest} if model.link else {"cmap": "Blues", "vmin": 0}
    image = ax.imshow(matrix, vmax=largest, interpolation="nearest", **colours)
    ax.figure.colorbar(
        image, ax=ax, label="direct children", extend="max" if matrix.max() > largest else "neither"
    )
    part = f" ({len(shown)} of {model.num_types})" if len(shown) < model.num_types else ""
    ax.set(xlabel=f"source{part}", ylabel="target")
    ax.set(xticks=[], yticks=[])
    if len(shown) <= LABELLED:
        names = [_short(model.type_names[n]) for n in shown]
        turn = {"rotation": 45, "ha": "right"} if max(map(len, names)) > 3 else {}
        ax.set_xticks(range(len(names)), names, parse_math=False, **turn)
        ax.set_yticks(range(len(names)), names, parse_math=False)
    return ax


def qq(model: Model, events: Events, ax: Axes = None) -> Axes:
    """Plot the quantiles of the `residuals` against Exp(1). A model that fits follows the line.

    Args:
        model: A fitted model.
        events: The events to rescale.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.

    Returns:
        The axes.

    Example:
        >>> model = th.Hawkes(1, baseline=1.0, adjacency=0.5)
        >>> th.plots.save(th.plots.qq(model, model.simulate(200)), "qq.png")
    """
    ax, lines = axes_of(ax), list[Any]()
    gaps = [("all types", pooled_residuals(model, events))]
    if model.num_types > 1:
        by_type = residuals(model, events)
        gaps += [(events.type_names[n], by_type[n]) for n in _busiest(events) if len(by_type[n])]
    for _, own in gaps:
        ranks = len(own) - np.unique(np.geomspace(1, len(own), 150).round().astype(int))
        ranks = np.union1d(ranks, np.linspace(0, len(own) - 1, 100).astype(int))
        expected = -np.log1p(-(ranks + 0.5) / len(own))
        style = {} if lines else {"color": "k", "zorder": 3}
        lines += ax.plot(expected, np.sort(as_numpy(own))[ranks], ".", markersize=3, **style)
    ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    ax.set(xlabel="expected gap", ylabel="rescaled gap")
    return _legend(ax, lines, [name for name, _ in gaps], len(gaps))


def forecast(ahead: Forecast, ax: Axes = None, type: str | int | None = None) -> Axes:
    """Plot a forecast's running count of new events: its median, and its middle 50% and 90%.

    Args:
        ahead: The result of ``th.forecast``.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.
        type: The name or index of one type. By default all types are added up.

    Returns:
        The axes.

    Example:
        >>> model = th.Hawkes(1, baseline=1.0, adjacency=0.5)
        >>> ahead = th.forecast(model, model.simulate(50), horizon=10)
        >>> th.plots.save(th.plots.forecast(ahead), "forecast.png")
    """
    if (paths := ahead.paths if ahead.by_bin is None else ahead.past) is None:
        raise ValueError("A fan needs paths, which a forecast of conversions lacks.")
    if not (type is None or type in paths.type_names or type in range(paths.num_types)):
        raise ValueError(f"type={type!r} is not among {paths.type_names[:30]}.")
    ax, number = axes_of(ax), paths.type_names.index(type) if isinstance(type, str) else type
    count = STEPS if ahead.by_bin is None else ahead.by_bin.shape[1]
    edges = ahead.start + ahead.horizon * np.linspace(0, 1, count + 1)
    if ahead.by_bin is None:
        steps = np.searchsorted(edges, as_numpy(paths.times)).clip(max=STEPS)
        cells = as_numpy(paths.sequence_ids) * len(edges) + steps
        cells = cells if number is None else cells[as_numpy(paths.types) == number]
        counts = np.bincount(cells, minlength=len(ahead.counts) * len(edges)).reshape(
            -1, len(edges)
        )
    else:
        counts = as_numpy(ahead.by_bin.sum(2) if number is None else ahead.by_bin[..., number])
        counts = np.pad(counts, ((0, 0), (1, 0)))
    quantiles = np.quantile(counts.cumsum(1), [0.05, 0.25, 0.5, 0.75, 0.95], 0)
    at = _on_axis(paths, edges)
    lines = ax.plot(at, quantiles[2])
    for n in (1, 0):
        bounds = quantiles[n], quantiles[-1 - n]
        lines.append(
            ax.fill_between(
                at, *bounds, color=lines[0].get_color(), alpha=0.15 + 0.15 * n, linewidth=0
            )
        )
    _label_time(ax, paths)
    ax.set_ylabel(
        "new events" + ("" if number is None else f" of {_short(paths.type_names[number])}"),
        parse_math=False,
    )
    return _legend(ax, lines, ["median", "50%", "90%"], 3)


def rate(events: Events, ax: Axes = None) -> Axes:
    """Plot the observed rate of the busiest types in equal stretches of time. It needs no model.

    Args:
        events: The events. With several sequences, the rate is per sequence under observation.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.

    Returns:
        The axes.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(200)
        >>> th.plots.save(th.plots.rate(events), "rate.png")
    """
    ax, shown = axes_of(ax), _busiest(events)
    times, types = (as_numpy(own[events.scored]) for own in (events.times, events.types))
    count, length = int(np.clip(np.sqrt(len(times)), 5, 200)), (events.end - events.start) or 1.0
    width, tick = length / count, events.resolution
    width = tick * np.ceil(width / tick) if tick else width  # so that each holds as many ticks
    edges = events.start + width * np.arange(np.ceil(length / width - 1e-9) + 1)
    watched = np.diff(_time_since(events.starts, edges) - _time_since(events.ends, edges))
    places = ((times - events.start) / width + 1e-9).astype(int).clip(max=len(edges) - 2)
    lines = []
    for kind in shown:
        counts = np.bincount(places[types == kind], minlength=len(edges) - 1)
        rates = counts / np.where(watched > 1e-9 * width, watched, np.inf)
        lines += ax.step(_on_axis(events, edges), np.append(rates, rates[-1]), where="post")
    _label_time(ax, events)
    ax.set(ylim=(0, None), ylabel=f"events per {events.unit or 'unit of time'}")
    return _legend(ax, lines, [events.type_names[n] for n in shown], events.num_types)


def _time_since(moments: Any, edges: np.ndarray) -> np.ndarray:
    """At each edge, the sum of the time that has passed since each of the earlier ``moments``."""
    own, edges = np.sort(as_numpy(moments)) - edges[0], edges - edges[0]
    counts = np.searchsorted(own, edges)
    return counts * edges - np.append(0, own.cumsum())[counts]


def history(result: FitResult | Sequence[float], ax: Axes = None) -> Axes:
    """Plot the training curve: the loss after each iteration or epoch.

    Args:
        result: The result of `fit`, or a list of losses.
        ax: The matplotlib axes to draw on. By default a new pyplot figure is made.

    Returns:
        The axes.

    Example:
        >>> result = th.fit(th.Hawkes(1), th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(200))
        >>> th.plots.save(th.plots.history(result), "history.png")
    """
    ax = axes_of(ax)
    ax.plot(result.history if isinstance(result, FitResult) else result, ".-", markersize=3)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="iteration or epoch", ylabel="loss")
    return ax


def _apart(given: Any) -> tuple[Posterior | None, Hawkes]:
    require_hawkes(own := checked_model(given).estimate, "This plot")
    return None if own is given else given, own


def _with_bands(
    ax: Axes,
    at: np.ndarray,
    curves: Callable[[Hawkes], np.ndarray],
    model: Hawkes,
    draws: Posterior | None,
) -> list[Any]:
    lines = ax.plot(at, curves(model))
    if draws is not None:
        ends = np.quantile(draws.apply(curves).numpy(), [0.025, 0.975], 0)
        for line, (low, high) in zip(lines, ends.transpose(2, 0, 1), strict=True):
            ax.fill_between(at, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return lines


def _busiest(events: Events) -> list[int]:
    return sorted(events.counts.topk(min(LINES, events.num_types)).indices.tolist())


def _short(name: str, limit: int = MAX_LABEL) -> str:
    name = name if name.isprintable() else repr(name)
    return name if len(name) <= limit else name[: limit - 1] + "…"


def _legend(
    ax: Axes, lines: list[Any], names: list[str], total: int, kind: str = "busiest", **place: Any
) -> Axes:
    if total > 1 and lines:
        title = f"{len(lines)} {kind} of {total:,}" if len(lines) < total else None
        labels = [_short(name, 2 * MAX_LABEL + 3) for name in names]
        legend = ax.legend(
            lines, labels, title=title, fontsize="small", title_fontsize="small", **place
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return ax


def _has_dates(events: Events) -> bool:
    """Over less than a second, the ticks of dates run together."""
    return bool(
        events.origin
        and events.unit
        and (events.end - events.start) * units.SECONDS[events.unit] > 1
    )


def _on_axis(events: Events, times: np.ndarray) -> np.ndarray:
    if not (events.origin and events.unit and _has_dates(events)):
        return times
    since = (times * units.SECONDS[events.unit] * 1e6).astype("timedelta64[us]")
    return np.datetime64(events.origin.replace(tzinfo=None)) + since


def _label_time(ax: Axes, events: Events) -> None:
    from matplotlib.dates import ConciseDateFormatter

    if _has_dates(events):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.locator_params("x", nbins=5)
    ax.set_xlabel(
        "UTC" if _has_dates(events) else "time" + (f", in {events.unit}s" if events.unit else "")
    )
