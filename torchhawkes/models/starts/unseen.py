"""Types with no events. The data say nothing of what they would trigger."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from torchhawkes.core.parameters import Described, NonNegative, Quantity, Role, learned
from torchhawkes.data import Bins, Data, Store
from torchhawkes.models.adjacency import Adjacency


def unseen_types(data: Data | Bins) -> Tensor:
    """``[D]``, whether a type has no event at all, not even as history."""
    if isinstance(data, Bins):
        return data.sources.sum((0, 1)) == 0
    if isinstance(data, Store):  # whose history is known only from a sample
        is_unscored = (data.counts == 0).to(data.device)
        return is_unscored & unseen_types(data.sample()) if is_unscored.any() else is_unscored
    return torch.bincount(data.types, minlength=data.num_types) == 0


def entries_from(adjacency: Adjacency, part: Described, is_chosen: Tensor) -> Tensor:
    """Which entries of one of the adjacency's parameters have a source that ``is_chosen``."""
    axes, shape = part.named_axes(), [1] * part.raw.ndim
    if "source" in axes:
        shape[axes["source"]] = -1
    elif "edge" in axes and (listed := adjacency.listed()):
        shape[axes["edge"]], is_chosen = -1, is_chosen[listed[0][:, 1]]
    elif "level" in axes:  # each type's reproduction number
        shape[axes["target"]] = -1
    else:
        return torch.zeros_like(part.raw, dtype=torch.bool)
    return is_chosen.to(part.raw.device).view(shape).expand(part.raw.shape)


@contextlib.contextmanager
def silenced(adjacency: Adjacency, is_unseen: Tensor) -> Iterator[None]:
    """Of the weights that get their start within this block, those of unseen sources become zero.

    No loss depends on them, so a fit would otherwise return their starting values as estimates.
    """
    parts = learned(adjacency).values() if is_unseen.any() else ()
    unset = [part for part in parts if isinstance(part, Quantity) and not part.is_set]
    yield
    for part in unset:
        least = part.floor if isinstance(part, NonNegative) else 0.0
        if part.role in (Role.WEIGHT, Role.FACTOR):
            part.raw.detach().masked_fill_(entries_from(adjacency, part, is_unseen), least)
