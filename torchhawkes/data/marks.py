"""Looking up a mark or a covariate by its name."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchhawkes.data.events import Events


def mark_column(events: Events, name: str) -> Tensor:
    """Return ``events.marks[name]``, or raise an error that says how to read that mark.

    Example:
        >>> th.marks.mark_column(th.Events([1.0, 2.0], marks={"mag": [3.5, 4.0]}), "mag").tolist()
        [3.5, 4.0]
    """
    if name in events.categories:
        raise ValueError(
            f"The mark {name!r} is text, such as {events.categories[name][0]!r}, and the model "
            "needs numbers. For categories, use th.marks.Categorical."
        )
    return require_mark(events, name)


def require_mark(events: Events, name: str) -> Tensor:
    """As `mark_column`, where the indices of categories will do too."""
    if name in events.marks:
        return events.marks[name]
    if not len(events):
        return events.times
    raise ValueError(
        f"The model needs the mark {name!r}, but the events have {list(events.marks)}. Pass "
        f"marks=[{name!r}] to read_events, or marks={{{name!r}: ...}} to Events."
    )


def covariate_table(events: Events, names: Sequence[str]) -> Tensor:
    """``[S, P]``, the sequences' covariates. A mark that never changes in a sequence counts too."""
    return torch.stack([_covariate(events, name) for name in names], 1)


def _covariate(events: Events, name: str) -> Tensor:
    if name in events.covariates:
        return events.covariates[name]
    fix = f"Pass covariates={{{name!r}: ...}} to Events, with a number for each sequence."
    if name not in events.marks:
        raise ValueError(
            f"The model needs the sequences' covariate {name!r}. Pass marks=[{name!r}] to "
            f"read_events. Or: {fix}"
        )
    if (is_empty := events.offsets.diff() == 0).any():
        raise ValueError(
            f"Sequence {int(is_empty.nonzero()[0])} has no event to show its {name!r}. {fix}"
        )
    values = events.marks[name][events.offsets[:-1]]
    if name in events.categories or not events.per_event(values).equal(events.marks[name]):
        raise ValueError(f"The mark {name!r} is not one number within each sequence. {fix}")
    return values
