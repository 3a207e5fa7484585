"""Batches in other layouts, brought to the right-padded one that the losses work in."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence, pad_sequence

from torchhawkes.core.caching import is_transformed
from torchhawkes.core.checks import as_numpy


class Shift(NamedTuple):
    """How many places of padding come before each sequence, ``[B]``. None if there are none."""

    places: Tensor | None = None

    @classmethod
    def of(cls, mask: Tensor) -> "Shift":
        if not mask.numel():
            return cls()
        places = mask.to(torch.uint8).argmax(1)
        # Only on a CPU is it free to look, and neither a graph nor vmap can branch.
        is_known = mask.is_cpu and not (torch.compiler.is_compiling() or is_transformed())
        return cls(None if is_known and not places.any() else places)

    def apply(self, values: Tensor, sign: int = 1) -> Tensor:
        """``values``, one for each event or for each gap, with the padding moved to the right."""
        if self.places is None:
            return values
        size, length = values.shape[:2]
        rows, columns = (torch.arange(n, device=values.device) for n in (size, length))
        return values[rows[:, None], (columns + sign * self.places[:, None]) % length]

    def undo(self, values: Tensor) -> Tensor:
        """The inverse of `apply`."""
        return self.apply(values, -1)


def unpacked(given: dict[str, Any], mask: Any, lengths: Any) -> tuple[list[Any], Any]:
    """The ``given`` arguments as right-padded tensors, and their mask.

    Any of them may be a ``PackedSequence``. With ``lengths``, all hold their sequences end to end.
    """
    packed = [name for name, value in given.items() if isinstance(value, PackedSequence)]
    if not packed and lengths is None:
        return list(given.values()), mask
    if mask is not None or (packed and lengths is not None):
        raise ValueError("mask, lengths and a PackedSequence each say what is real. Give one.")
    if packed:
        others = [own for own in given.values() if torch.is_tensor(own) and own.ndim > 1]
        longest = max([len(given[packed[0]].batch_sizes), *(own.shape[1] for own in others)])
        found = {name: pad_packed_sequence(given[name], True, 0, longest) for name in packed}
        lengths = found[packed[0]][1]
        if any(not torch.equal(own, lengths) for _, own in found.values()):
            raise ValueError(f"{' and '.join(packed)} are packed with different lengths.")
        padded = [found[name][0] if name in packed else own for name, own in given.items()]
    else:
        lengths = _checked_lengths(lengths, given)
        padded = [pad_sequence(list(own.split(lengths.tolist())), True) for own in given.values()]
        longest = padded[0].shape[1]
    device = padded[0].device
    return padded, torch.arange(longest, device=device) < lengths.to(device)[:, None]


def _checked_lengths(lengths: Any, given: dict[str, Any]) -> Tensor:
    counts = as_numpy(lengths)
    if counts.ndim != 1 or not len(counts) or counts.dtype.kind not in "iu" or counts.min() < 0:
        raise ValueError(f"lengths={counts.tolist()} must be a list of whole numbers from 0.")
    for name, value in given.items():
        if not torch.is_tensor(value) or value.shape[:1] != (counts.sum(),):
            raise ValueError(
                f"lengths add up to {counts.sum()}, so {name} must be a tensor with that many "
                "rows: the sequences one after another, with no padding."
            )
    return torch.tensor(counts.tolist())
