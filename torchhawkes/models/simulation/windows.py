"""The windows of simulated events."""

from typing import Any

import torch

from torchhawkes.data import Events


def continuing(history: Events, end: float, **columns: Any) -> Events:
    """Events with these ``columns``, which hold ``history`` and are scored from its end on."""
    # History may end on an event, which would be scored again if the window began there.
    lasts = torch.nn.functional.pad(history.times, (1, 0))[history.offsets[1:]]
    on_edge = (history.offsets.diff() > 0) & (lasts == history.ends)
    ends = torch.full_like(history.ends, end)
    starts = torch.where(on_edge, history.ends.nextafter(ends), history.ends)
    return history.replace(
        **columns, starts=starts, ends=ends, start_was_given=True, end_was_given=True
    )
