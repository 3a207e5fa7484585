"""``torchhawkes inspect``."""

import re
import shlex
from pathlib import Path
from typing import Any

import numpy as np
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

import torchhawkes as th
from torchhawkes.cli import file_summary, folders, inputs
from torchhawkes.cli.arguments import quoted
from torchhawkes.cli.launching import launch

PICTURE = "rate.png"
ROWS, LISTED, STRIP = 5, 12, 60
MANY_TIES = 0.02
MOST_PLACED = 5_000_000  # events of counts


def main(arguments: list[str]) -> None:
    first, *rest = arguments or ["--help"]
    is_file = not first.startswith("-") and (Path(first).exists() or "=" not in first)
    launch("inspect", run, [f"data.path={quoted(first)}" if is_file else first, *rest])


def run(config: DictConfig, folder: Path) -> None:
    """Say how a file is read, so that a misread is seen before any fit."""
    from torchhawkes.analysis.inference.tables import aligned

    if config.data.path is None:
        raise ValueError("Name the file: torchhawkes inspect events.csv.")
    path, options, _ = inputs.data(config)
    events, facts, keys = _read(config, str(path), options)
    facts += _facts(events)
    with folders.writing(config, folder, (PICTURE,)):
        th.plots.save(th.plots.rate(events, th.plots.new_axes(8, 3)), folder / PICTURE)
    facts.append(("Rate", f"{_strip(events)}\nThe picture is {folder / PICTURE}."))
    for name, text in facts:
        print(f"{name:<12}" + text.replace("\n", "\n" + " " * 12))
    print("\nThe first events, as read:\n" + aligned(_first_rows(events)))
    if events.tied_share > MANY_TIES and events.resolution and "counts" not in options:
        print(
            f"\nTied events do not excite each other. To allow for the rounding, add "
            f"data.resolution={events.resolution:.12g} trainer=mcem."
        )
    given = (word for word in HydraConfig.get().overrides.task if re.match(r"\+*data\b", word))
    words = [re.sub(r"='([\w./-]*[A-Za-z][\w./-]*)'$", r"=\1", word) for word in (*given, *keys)]
    print(f"\nNext: torchhawkes fit {shlex.join(words)}")


def _read(
    config: DictConfig, path: str, options: dict[str, Any]
) -> tuple[Any, list[Any], list[str]]:
    """The events, what to say of the file, and the keys that had to be added to read it."""
    from torchhawkes.data.readers import reading, suggesting
    from torchhawkes.data.readers.times.numeric import EXCEL_DATES
    from torchhawkes.data.store.store_files import is_store

    if is_store(path) or "counts" in options or "book" in options:
        found = inputs.from_file(path, options, [], None)
        if "counts" in options:
            return _shown(found)
        store = f"A store of {len(found):,} events. Its last are shown."
        layout = "LOBSTER's messages, with their order book." if found.is_in_memory else store
        return found.latest(), [("Layout", layout)], []
    options = {name: x for name, x in options.items() if name not in ("resolution", "rounding")}
    keys = []
    if options["time"] == "time" and (likely := suggesting.time_columns(path, options)) is not None:
        options["time"], keys = likely, [f"data.time={likely!r}".replace(", ", ",")]
    read = reading.read(path, **options)
    table, events = read.table, read.events
    names = [
        f"{n} {table.name(n)[:40]!r}" if table.names else f"{n} ({table.first(n)[:20]!r})"
        for n in range(table.frame.width)
    ]
    times = file_summary.time_columns(read).capitalize()[0] + file_summary.time_columns(read)[1:]
    times += f", as {events.unit}s." if events.unit else ", as plain numbers."
    times += " That is a guess, since no column is named 'time'." * bool(keys)
    if events.unit is None and EXCEL_DATES[0] < events.start <= events.end < EXCEL_DATES[1]:
        times += " If they are Excel's serial dates, add data.epoch=excel."
    if events.unit is None and 5e8 < events.start <= events.end < 4e9:
        times += " If they are Unix times, add data.epoch=second to see dates."
    layout = (
        f"{table.layout[0].upper()}{table.layout[1:]}. It has {len(table.frame):,} rows in use."
    )
    return (
        events,
        [("Layout", layout), ("Columns", _some(names, 3 * LISTED)), ("Times", times)],
        keys,
    )


def _shown(counts: th.Counts) -> tuple[Any, list[Any], list[str]]:
    """Counts as events. Of very many, every so many is shown."""
    if counts.can_be_placed and len(counts) <= MOST_PLACED:
        return counts.middles, [("Layout", "Counts, shown at the middles of their bins.")], []
    bins, share = counts.bins, -(-len(counts) // MOST_PLACED)
    table = (bins.sources.cumsum(1) // share).diff(dim=1, prepend=0 * bins.sources[:, :1])
    fewer = th.Counts(bins.edges, table, type_names=bins.type_names).middles
    layout = f"Counts of {len(counts):,} events. One in {share:,} is shown, at its bin's middle."
    return fewer.replace(unit=bins.unit, origin=bins.origin), [("Layout", layout)], []


def _facts(events: th.Events) -> list[tuple[str, str]]:
    from torchhawkes.analysis.diagnostics.coverage import long_silences
    from torchhawkes.data.units import moment

    order = events.counts.argsort(descending=True, stable=True).tolist()
    types = _some(
        [f"{events.type_names[n][:40]!r} ({events.counts[n]:,})" for n in order[: LISTED + 1]],
        LISTED,
    )
    silences = [f"{moment(events, a)} to {moment(events, b)}" for a, b in long_silences(events)]
    return [
        ("Span", file_summary.span(events) + file_summary.missing_sequences(events)),
        (
            "Types",
            types
            if events.num_types > 1
            else "One. If a column holds types, name it with data.type.",
        ),
        ("Ties", f"{events.tied_share:.1%} of the events share their time with an earlier one."),
        (
            "Resolution",
            f"Rounded to {file_summary.resolution(events)}."
            if events.resolution
            else "No rounding was found.",
        ),
        (
            "Gaps",
            "\n".join(["Recording may have stopped in these long silences:", *silences])
            if silences
            else "No silence stands out.",
        ),
    ]


def _some(words: list[str], most: int) -> str:
    return ", ".join(words[:most]) + (", and more." if len(words) > most else ".")


def _strip(events: th.Events) -> str:
    """The counts in equal stretches, from blank for none to @ for the most."""
    shades = " .:-=+*#%@"
    counts = np.histogram(events.times[events.scored].numpy(), STRIP)[0]
    levels = np.ceil((len(shades) - 1) * counts / max(1, counts.max())).astype(int)
    return "|" + "".join(shades[level] for level in levels) + "|"


def _first_rows(events: th.Events) -> list[list[str]]:
    from torchhawkes.data import units

    times = events.times[:ROWS].tolist()
    columns = {"time": [f"{time:.15g}" for time in times]}
    if events.origin and events.unit:
        dates = (units.after(events.origin, events.unit, time) for time in times)
        columns["date (UTC)"] = [own.replace(tzinfo=None).isoformat(" ") for own in dates]
    if events.num_types > 1:
        columns["type"] = [repr(events.type_names[n][:40]) for n in events.types[:ROWS]]
    if events.num_sequences > 1:
        columns["sequence"] = list(map(str, events.sequence_ids[:ROWS].tolist()))
    columns |= {repr(name): [f"{x:.10g}" for x in own[:ROWS]] for name, own in events.marks.items()}
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]
