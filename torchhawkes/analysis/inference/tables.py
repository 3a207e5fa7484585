"""Networks and events as labelled tables."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy, finite_number, whole_number
from torchhawkes.data import Events
from torchhawkes.data.units import SECONDS
from torchhawkes.models import Hawkes
from torchhawkes.models.adjacency import Community
from torchhawkes.models.hawkes import require_hawkes
from torchhawkes.runtime.files import write_whole
from torchhawkes.runtime.forks import need_threads
from torchhawkes.runtime.progress import progress

if TYPE_CHECKING:
    import polars as pl

    from torchhawkes.analysis.inference.edges import EdgeTests

ENTRIES_AT_ONCE = 4_000_000
MAX_EDGES = 20_000_000


@torch.no_grad()
def edge_list(
    model: Hawkes, least: float = 0.0, top: int | None = None, tests: EdgeTests | None = None
) -> pl.DataFrame:
    """List who triggers whom, from the model's branching matrix.

    Args:
        model: A fitted model.
        least: Leave out weights of this size or less.
        top: Keep only this many of each source's strongest edges.
        tests: The result of `edge_tests`. It adds each edge's ``pvalue``, and whether it is
            ``found`` at a false discovery rate of 5%.

    Returns:
        A polars frame of ``source``, ``target`` and ``weight``, with the strongest edge first.

    Example:
        >>> th.edge_list(th.Hawkes(2, adjacency=[[0, 0], [0.5, 0]])).rows()
        [('0', '1', 0.5)]
    """
    import polars as pl

    require_hawkes(model, "edge_list")
    least = finite_number("least", least)
    mean = model.mean_impact().item()
    top = model.num_types if top is None else min(whole_number("top", top), model.num_types)
    if listed := model.adjacency.listed():
        columns = (*listed[0].unbind(1), listed[1].sum(1))
    else:
        columns = _strongest(model, least / mean, top)
    targets, sources, weights = map(as_numpy, columns)
    need_threads("A list of edges")
    names, size = pl.Series(model.type_names), pl.col("weight").abs()
    table = pl.DataFrame(
        {"source": names[sources], "target": names[targets], "weight": weights * mean}
    )
    if tests is not None:
        if len(tests.pvalues) != model.num_types:
            raise ValueError(f"tests has {len(tests.pvalues)} types. Pass this model's own.")
        more = {"pvalue": tests.pvalues, "found": tests.discoveries()}
        table = table.with_columns(
            pl.Series(n, x.numpy()[targets, sources]) for n, x in more.items()
        )
    table = table.filter(size > least).sort(size, descending=True, maintain_order=True)
    return table.filter(pl.int_range(pl.len()).over("source") < top)


@torch.no_grad()
def group_table(model: Hawkes) -> pl.DataFrame:
    """List the communities of a model with an `adjacency.Community`.

    Args:
        model: A fitted model.

    Returns:
        A polars frame with a row for each type: its ``group``, ``celebrity``, ``diagonal`` weight,
        and ``membership_0`` and so on. After a variational fit, ``spread_0`` and so on hold the
        memberships' standard deviations.

    Example:
        >>> groups = th.adjacency.Community(2, memberships=[[0.9, 0.1], [0.1, 0.9], [0.8, 0.2]])
        >>> th.group_table(th.Hawkes(3, adjacency=groups))["group"].to_list()
        [0, 1, 0]
    """
    import polars as pl

    require_hawkes(model, "group_table")
    if not isinstance(own := model.adjacency, Community):
        raise ValueError(f"A {own.family} adjacency has no groups. Fit th.adjacency.Community.")
    columns = {"group": own.labels, "celebrity": own.celebrity, "diagonal": own.diagonal}
    columns |= {f"membership_{g}": values for g, values in enumerate(own.memberships.T)}
    if own.concentrations is not None:
        columns |= {f"spread_{g}": values for g, values in enumerate(own.spread.T)}
    return pl.DataFrame({"type": model.type_names, **{n: as_numpy(x) for n, x in columns.items()}})


def event_table(events: Events) -> pl.DataFrame:
    """Turn events into a table with one event in each row.

    Args:
        events: The events. History is included.

    Returns:
        A polars frame of ``time``, ``type`` and the marks. It has ``date`` too if the events were
        read from dates, and ``sequence`` if there are several.

    Example:
        >>> th.event_table(th.Events([0.5, 1.0], ["buy", "sell"])).rows()
        [(0.5, 'buy'), (1.0, 'sell')]
    """
    import polars as pl

    times, names = as_numpy(events.times), pl.Series(events.type_names)
    columns = {"time": pl.Series(times), "type": names[as_numpy(events.types)]}
    columns |= dates(events, times)
    if events.num_sequences > 1:
        columns["sequence"] = pl.Series(as_numpy(events.sequence_ids))
    marks = {name: as_numpy(own) for name, own in events.marks.items()}
    for name in marks.keys() & events.categories.keys():
        marks[name] = np.array(events.categories[name])[marks[name].astype(int)]
    marks = {f"mark_{name}" if name in columns else name: own for name, own in marks.items()}
    return pl.DataFrame({**columns, **marks})


def dates(data: Any, times: Any) -> dict[str, pl.Series]:
    """A column ``date`` for these times, if the events or counts in ``data`` have dates."""
    import polars as pl

    if not (data.origin and data.unit):
        return {}
    need_threads("A column of dates")
    since = pl.Series(times * SECONDS[data.unit] * 1e6).round().cast(pl.Duration("us"))
    return {"date": pl.select(pl.lit(data.origin) + since).to_series()}


def write_table(table: pl.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table as a CSV file that is safe to open in a spreadsheet.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.

    Args:
        table: A polars frame, such as `event_table` and `edge_list` return.
        path: Where to write the file. An interrupted write leaves any old file as it was.

    Example:
        >>> th.write_table(th.event_table(th.Events([0.5, 1.0])), "events.csv")
        >>> th.read_events("events.csv").times.tolist()
        [0.5, 1.0]
    """
    import polars as pl

    need_threads("Writing a table")
    formula = r"^(\s*[=+\-@]|[\t\r])"
    guarded = table.with_columns(pl.col(pl.String).str.replace(formula, "'${1}"))
    guarded.columns = [re.sub(formula, r"'\1", name) for name in table.columns]
    write_whole(path, guarded.write_csv().encode())


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """For the screen, in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _strongest(model: Hawkes, least: float, top: int) -> tuple[Tensor, ...]:
    """Targets, sources and weights, from a few columns at a time."""

    count, parts, total = model.num_types, [], 0
    blocks = torch.arange(count, device=model.device).split(max(1, ENTRIES_AT_ONCE // count))
    for sources in progress(blocks, "Edges"):
        weights = model.adjacency.columns(sources).T
        sizes, targets = weights.abs().topk(top, sorted=False)
        kept = sizes > least
        if (total := total + int(kept.sum())) > MAX_EDGES:
            raise ValueError(
                f"The list passes {MAX_EDGES:,} edges. Raise least, or pass top=10, say."
            )
        owners = sources[:, None].expand_as(kept)
        parts.append((targets[kept], owners[kept], weights.gather(1, targets)[kept]))
    return tuple(map(torch.cat, zip(*parts, strict=True)))
