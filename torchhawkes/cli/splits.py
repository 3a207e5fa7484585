"""Training, dev and test sequences for a neural model."""

from pathlib import Path
from typing import Any

from torchhawkes.data import Events

LEAST_SEQUENCES = 10


def is_easytpp(path: object, options: dict[str, Any]) -> bool:
    """Whether ``path`` names EasyTPP's files, which come with splits of their own."""
    if not path or options.get("sequence") is not None:
        return False
    return Path(str(path)).expanduser().is_dir() or str(path).endswith((".pkl", ".json"))


def three_ways(events: Events, seed: int) -> tuple[Events, Events, Events]:
    """70%, 10% and 20% of the sequences."""
    if events.num_sequences < LEAST_SEQUENCES:
        raise ValueError(
            f"A neural model needs at least {LEAST_SEQUENCES} sequences to split, not "
            f"{events.num_sequences}. Name their column with data.sequence."
        )
    rest, test = events.split(0.2, seed)
    return *rest.split(0.125, seed), test
