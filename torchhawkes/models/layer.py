"""A Hawkes model as a layer, whose values are tensors from a network."""

import copy
import itertools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes import ops
from torchhawkes.core.parameters import Quantity, quantities
from torchhawkes.data import Events
from torchhawkes.models.composition import Composition
from torchhawkes.runtime.progress import progress

SHORT_NAMES = {"baseline": "baseline.rate", "adjacency": "adjacency.values"}
MOST_PADDING = 16  # places of a padded batch for each event

Values = dict[Quantity, Tensor]


def sorted_out(model: Composition, given: Mapping[str, Any], count: int) -> tuple[Values, Values]:
    """The values that all ``count`` sequences share, and those that have a row for each."""
    shared: Values = {}
    own: Values = {}
    for name, value in given.items():
        part = _named(model, name)
        is_tensor, shape = torch.is_tensor(value), tuple(part.raw.shape)
        value = value.to(part.raw) if is_tensor else part.raw.new_tensor(value)
        part.require_valid(value)
        shapes = [shape[:n] for n in range(len(shape) + 1) if set(shape[n:]) <= {1}]
        if value.shape in shapes or (count == 1 and value.shape in [(1, *x) for x in shapes]):
            shared[part] = value.reshape(shape)
        elif value.shape[:1] == (count,) and value.shape[1:] in shapes:
            own[part] = value.reshape(count, *shape)
        else:
            each = f", or {[count, *shape]} for each sequence" * (count > 1)
            raise ValueError(f"{name} has shape {list(value.shape)}. Give {list(shape)}{each}.")
    return shared, own


def holding(model: Any, values: Values) -> Any:
    """A copy with these values. It shares all its other tensors with ``model``."""
    memo = {id(own): own for own in itertools.chain(model.parameters(), model.buffers())}
    for part, value in values.items():
        memo[id(part.raw)], memo[id(part.scale)] = part.stored(value)
        memo[id(part.is_set)] = torch.ones_like(part.is_set)
    return copy.deepcopy(model, memo)


def log_likelihoods(model: Any, data: Any, shared: Values, own: Values) -> Tensor:
    """``[S]``, where each sequence has its row of the values in ``own``."""
    if (found := _by_one_scan(model, data, shared, own)) is not None:
        return found
    rows = zip(*(value.unbind() for value in own.values()), strict=True)
    models = (holding(model, shared | dict(zip(own, row, strict=True))) for row in rows)
    each = progress(enumerate(models), "Sequences", shown=None, total=data.num_sequences)
    return torch.stack([one.log_likelihood(data.select([n])) for n, one in each])


def _by_one_scan(model: Composition, data: Any, shared: Values, own: Values) -> Tensor | None:
    """For exponentials alone, on sequences that have no history and pad well."""
    parts = quantities(model)
    if parts.keys() != {*SHORT_NAMES.values(), "kernel.decay"} or not isinstance(data, Events):
        return None
    kernel, count, lengths = model.kernel, data.num_sequences, data.offsets.diff()
    is_plain = kernel.offers("decays") and not (kernel.per_pair or model.mark_names)
    is_plain &= model.is_linear
    is_plain &= kernel.is_built_in and model.baseline.is_direct and model.baseline.is_steady
    is_plain &= model.adjacency.is_direct and not (model.adjacency.varies_by or model.has_roots)
    longest = int(lengths.max())
    if not (is_plain and 0 < count * longest <= MOST_PADDING * len(data) and data.scored.all()):
        return None
    baseline, weights, decay = (
        own[part] if part in own else shared.get(part, part()).expand(count, *part.raw.shape)
        for part in map(parts.__getitem__, (*SHORT_NAMES.values(), "kernel.decay"))
    )
    weights = weights if model.adjacency.mask is None else weights * model.adjacency.mask
    places = torch.arange(longest, device=data.device)
    is_real = places < lengths[:, None]
    index = (data.offsets[:-1, None] + places).clamp(max=len(data) - 1)
    times, types = data.times[index].where(is_real, data.ends[:, None]), data.types[index]
    gaps = torch.column_stack([data.starts, times, data.ends]).diff()
    jumps = (weights * decay[:, None, None]).transpose(1, 2)[_rows(types), types]
    rates = (baseline.view(count, 1, -1), jumps, decay[:, None])
    intensities, integrals = ops.gap_scan(gaps, types, lengths, *rates)
    return (pad(intensities.where(is_real, 1.0).log(), (0, 1)) - integrals).sum(1)


def _rows(table: Tensor) -> Tensor:
    return torch.arange(len(table), device=table.device)[:, None]


def _named(model: Composition, name: str) -> Quantity:
    parts, full = quantities(model), SHORT_NAMES.get(name, name)
    found = [own for path, own in parts.items() if f".{path}".endswith(f".{full}")]
    if len(found) != 1:
        raise ValueError(
            f"{name} names {len(found)} of the model's parameters. Use one of {list(parts)}, or "
            "its last word if no other has that."
        )
    return found[0]
