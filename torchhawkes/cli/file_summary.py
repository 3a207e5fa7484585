"""How a file was understood, in words."""

import numpy as np

from torchhawkes.analysis.report.page import describe
from torchhawkes.data import Events, units
from torchhawkes.data.readers.reading import Reading

MANY_LONE = 0.1  # of the sequences. With so many that have one event, others will have had none.


def line(found: Reading) -> str:
    """All that would show a misread at once."""
    events = found.events
    rounded = f" Times are rounded to {resolution(events)}." if events.resolution else ""
    return (
        f"Read {found.table.source} as {found.table.layout}, with times from "
        f"{time_columns(found)}: {span(events)}{rounded}{missing_sequences(events)}"
    )


def span(events: Events) -> str:
    ends = f", from {events.start:.10g} to {events.end:.10g}." if events.origin is None else "."
    return describe(events)[:-1] + ends


def time_columns(found: Reading) -> str:
    """Their names, and the first row's cells."""
    table = found.table
    places = [table.position("time", key) for key in found.clock.columns["time"]]
    names = [repr(table.name(n)) if table.names else str(n) for n in places]
    first = " ".join(map(table.first, places))
    return f"column{'s' * (len(names) > 1)} {', '.join(names)} (first {first[:60]!r})"


def resolution(events: Events) -> str:
    """In the largest unit of which it is a whole number, if the times are dates."""
    tick = events.resolution or 0.0
    for name, length in reversed(units.SECONDS.items()) if events.unit else ():
        count = tick * units.SECONDS[events.unit or name] / length
        if round(count) and np.isclose(count, round(count), rtol=1e-5):
            return f"{round(count)} {name}{'s' * (round(count) > 1)}"
    return f"{tick:.6g}"


def missing_sequences(events: Events) -> str:
    lengths = events.offsets.diff()
    if len(lengths) < 20 or (lengths == 0).any() or (lengths == 1).double().mean() < MANY_LONE:
        return ""
    return (
        " Many sequences have one event and none has zero. If those with none have no row, pass "
        "data.num_sequences or data.windows, or the baseline will be too high."
    )
