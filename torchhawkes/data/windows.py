"""Loose events put in order, and the checked window of each sequence."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchhawkes.core.checks import finite_array, require, whole_number
from torchhawkes.data.columns import label_column

LEAST_SEQUENCES, LEAST_BIAS = 5, 0.02  # to refuse windows that the events chose
FEWEST_EVENTS = 10  # with fewer, any wait may be chance
SILENCE = 3.0  # a wait for the first event that is too long for chance, in the longest later gaps


class _LeftOut(float):
    """A default that can be told from the same number when it is given."""


ZERO = _LeftOut(0.0)


def in_order(
    times: NDArray[np.float64], sequences: Any, count: int | None = None
) -> tuple[Any, NDArray[np.int64]]:
    """The index that sorts by sequence and time, and the offsets of the sequences."""
    count = count if count is None else whole_number("num_sequences", count)
    if sequences is None or not len(times):
        is_sorted = (times[1:] >= times[:-1]).all()
        order = slice(None) if is_sorted else np.argsort(times, kind="stable")
        return order, np.array([0] + [len(times)] * (count or 1), np.int64)
    labels = label_column("sequences", sequences, len(times))
    if count is None:
        _, ids, lengths = np.unique(labels, return_inverse=True, return_counts=True)
    else:
        is_index = np.isin(labels, np.arange(count)) & (labels.dtype.kind == "i")
        require("sequences", labels, is_index, f"With num_sequences it must be 0..{count - 1}.")
        ids, lengths = labels, np.bincount(labels, minlength=count)
    return np.lexsort((times, ids)), np.concatenate([[0], lengths.cumsum()])


def checked_windows(
    times: NDArray[np.float64], offsets: NDArray[np.int64], start: Any, end: Any, order: Any
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each sequence's checked start and end. ``order`` leads back to the user's rows."""
    if not len(times) and (start is None or end is None):
        raise ValueError("There are no events to take the window from. Pass start and end.")
    size, has_events = len(offsets) - 1, np.diff(offsets) > 0
    first, last = np.full(size, np.inf), np.full(size, -np.inf)
    first[has_events], last[has_events] = (
        times[x[has_events]] for x in (offsets[:-1], offsets[1:] - 1)
    )
    if start is None and end is None and not has_events.all():
        raise ValueError("A sequence has no events to take its window from. Pass start and end.")
    starts = first if start is None else _per_sequence("start", start, size)
    ends = last if end is None else _per_sequence("end", end, size)
    if (last > ends).any():
        s = np.argmax(last > ends)
        row = np.arange(len(times))[order][offsets[s + 1] - 1]
        raise ValueError(
            f"end={ends[s]} is before the last event ({last[s]}, in row {row}). Pass a later "
            f"end, or leave it out and cut the data with events.window({starts[s]}, {ends[s]})."
        )
    starts, ends = np.where(np.isinf(starts), ends, starts), np.where(np.isinf(ends), starts, ends)
    if (starts > ends).any():
        s = np.argmax(starts > ends)
        raise ValueError(f"start={starts[s]} is after end={ends[s]}. Pass an earlier start.")
    if len(times):
        _warn_of_distant_start(len(times), (first - starts).min(), last.max() - first.min())
    return starts, ends


def _per_sequence(name: str, value: Any, num_sequences: int) -> NDArray[np.float64]:
    array = finite_array(name, value).reshape(-1)
    if len(array) not in (1, num_sequences):
        raise ValueError(f"{name} has {len(array)} entries. Give one, or one per sequence.")
    return np.broadcast_to(array, num_sequences).copy()


def _warn_of_distant_start(num_events: int, wait: float, span: float) -> None:
    # A handful of events can come late by chance, so they need a far longer wait.
    if span > 0 and wait > span * (1 if num_events >= 10 else 1000):
        warnings.warn(
            f"The first event comes {wait:.6g} after start, but all events span only {span:.6g}. "
            "That silence counts as observed. If the times are timestamps, pass start=None to "
            "begin at the first event, or the true start.",
            stacklevel=4,
        )


def require_known(
    times: Any, offsets: Any, starts: Any, has_start: bool, has_end: bool, has_roots: bool = False
) -> None:
    """Raise if an edge of the windows was left out, and a fit's answer depends on where it lies.

    Args:
        has_roots: Each sequence begins with an event that is given, so its start does not matter.
    """
    if (has_start and has_end) or (count := len(times)) < FEWEST_EVENTS:
        return
    is_filled = offsets[1:] > offsets[:-1]
    firsts, sequences = times[offsets[:-1][is_filled]], int(is_filled.sum())
    waits = firsts - starts[is_filled]
    # Sequences that all begin together count their times from a root, as cascades do.
    is_open = not (has_start or has_roots)
    at_first = is_open and bool((waits == 0).all() and firsts.max() > firsts.min())
    # An edge that lies on an event adds one event to the rate, and hides the silence beyond it.
    share = (at_first + (not has_end)) * sequences / count
    if sequences >= LEAST_SEQUENCES and share > max(LEAST_BIAS, 2 / np.sqrt(count)):
        edges = ["begins at its first event"] * at_first + ["ends at its last event"] * (
            not has_end
        )
        raise ValueError(
            f"The {sequences:,} sequences have {count / sequences:.3g} events each on average, and "
            f"each one's window {' and '.join(edges)} unless you say otherwise. That would bias "
            "the fit. Pass start and end, as values or as columns: when each sequence was "
            "observed. If some had no events, pass num_sequences or windows too."
        )
    if is_open and (wait := float(np.median(waits))) > 0:
        gaps = np.diff(times)
        gaps[offsets[(offsets > 0) & (offsets < count)] - 1] = 0
        if wait > SILENCE * (longest := gaps.max()) > 0:
            raise ValueError(
                f"start was left out, so it is 0, but the first event comes at {wait:.6g} and no "
                f"later gap is over {longest:.3g}. If nothing was observed before the first event, "
                "pass start=None, or the true start and end. If that silence was observed, pass "
                "start=0."
            )
