"""Loose events put in order, and the checked window of each sequence."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchhawkes.checks import finite_array
from torchhawkes.data.columns import label_column


def in_order(times: NDArray[np.float64], sequences: Any) -> tuple[Any, NDArray[np.int64]]:
    """The index that sorts by sequence and time, and the offsets of the sequences."""
    if sequences is None or not len(times):
        is_sorted = (times[1:] >= times[:-1]).all()
        order = slice(None) if is_sorted else np.argsort(times, kind="stable")
        return order, np.array([0, len(times)], np.int64)
    labels = label_column("sequences", sequences, len(times))
    _, ids, lengths = np.unique(labels, return_inverse=True, return_counts=True)
    return np.lexsort((times, ids)), np.concatenate([[0], lengths.cumsum()])


def checked_windows(
    times: NDArray[np.float64], offsets: NDArray[np.int64], start: Any, end: Any, order: Any
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each sequence's checked start and end. ``order`` leads back to the user's rows."""
    if not len(times) and (start is None or end is None):
        raise ValueError("There are no events to take the window from. Pass start and end.")
    first, last = (times[offsets[:-1]], times[offsets[1:] - 1]) if len(times) else (None, None)
    starts, ends = (
        _per_sequence(name, default if value is None else value, len(offsets) - 1)
        for name, value, default in (("start", start, first), ("end", end, last))
    )
    if last is not None and (last > ends).any():
        s = np.argmax(last > ends)
        row = np.arange(len(times))[order][offsets[s + 1] - 1]
        raise ValueError(
            f"end={ends[s]} is before the last event ({last[s]}, in row {row}). Pass a later "
            f"end, or leave it out and cut the data with events.window({starts[s]}, {ends[s]})."
        )
    if (starts > ends).any():
        s = np.argmax(starts > ends)
        raise ValueError(f"start={starts[s]} is after end={ends[s]}. Pass an earlier start.")
    if first is not None and last is not None:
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
