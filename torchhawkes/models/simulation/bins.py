"""Simulation of counts, one bin after another."""

import dataclasses
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes.core.checks import (
    as_numpy,
    finite_number,
    positive_number,
    require_memory,
    whole_number,
)
from torchhawkes.data import Bins, Counts, Events
from torchhawkes.models import renewal
from torchhawkes.models.composition import Composition

MOST_IN_A_BIN, MAX_BINS = 1e12, 1_000_000


def simulate(
    model: Composition, past: Bins | None, end: float, width: float, seed: int, sequences: int
) -> Counts:
    """See `Hawkes.simulate_counts`."""
    if past is None:
        if model.baseline.has_roots:
            raise ValueError(
                "Nothing starts a model with no baseline. Give it a history of counts."
            )
        axis = Events([], end=0.0, type_names=model.type_names)
        axis = axis.replace(unit=model.unit, origin=model.origin)
        edges = torch.tensor([-positive_number("width", width), 0.0], dtype=torch.float64)
        nothing = edges.new_zeros(1, 1, model.num_types)
        given = Bins(edges, nothing, nothing, nothing.bool(), axis).to(model.device)
    else:
        given = past
    copies = torch.arange(given.num_sequences).repeat_interleave(
        whole_number("sequences", sequences)
    )
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    start = given.edges[-1].item()
    edges = following(given, finite_number("end", end) - start)
    drawn, exploded = continued(model, given, edges, as_numpy(copies), rng)
    if exploded.any():
        raise ValueError(
            f"A bin's count passes {MOST_IN_A_BIN:.0e}, so the process explodes. Lower end."
        )
    skipped = int(past is None)
    table, imported = (
        np.concatenate([as_numpy(own[copies]), more], 1)[:, skipped:]
        for own, more in ((given.table, drawn), (given.imported, 0 * drawn))
    )
    counts = Counts(edges[skipped:], table, None, given.type_names, imported)
    counts.outline = counts.outline.replace(unit=given.unit, origin=given.origin)
    return counts.window(start, np.inf)


def following(past: Bins, horizon: float) -> Tensor:
    """The edges of ``past``, and of further bins as wide as its last, up to the horizon."""
    width = past.edges[-2:].diff().item()
    if (
        not 1 <= (count := round(horizon / width)) <= MAX_BINS
        or abs(horizon / width - count) > 0.05
    ):
        raise ValueError(
            f"The horizon of {horizon:g} must be a whole number of bins of {width:g}, from 1 to "
            f"{MAX_BINS:,}."
        )
    return torch.cat(
        [past.edges, past.edges[-1] + width * torch.arange(1, count + 1).to(past.edges)]
    )


@torch.no_grad()
def continued(
    model: Composition,
    past: Bins,
    edges: Tensor,
    owners: NDArray[np.int64],
    rng: np.random.Generator,
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Counts ``[len(owners), bins, D]`` after these sequences, and which futures explode.

    The means in one that explodes are held at a limit.
    """
    known = past.table.shape[1]
    own = renewal.Renewal(model, edges, renewal.as_windows(edges, past.outline))
    count = len(edges) - 1 - known
    size = len(owners) * (own.reach + count) * model.num_types
    require_memory(f"{len(owners)} futures of {count} bins", 32 * size, "Ask for fewer.")
    table = pad(past.sources, (0, 0, own.reach, count))[:, known:][torch.from_numpy(owners)]
    exploded = np.zeros(len(owners), bool)
    levels = renewal.predictive(model, past).draw_levels(rng, owners, count, known)
    for n in range(count):
        drawn, is_held = _next(
            model, own, table[:, n : n + own.reach], 0.0, known + n, rng, levels[:, n]
        )
        table[:, own.reach + n], exploded = drawn, exploded | is_held
    return as_numpy(table[:, own.reach :]), exploded


@torch.no_grad()
def redrawn(model: Composition, bins: Bins, rng: np.random.Generator) -> Bins:
    """New counts in the scored bins, with the same history and the same imported events."""
    own = renewal.Renewal(model, bins.edges, renewal.periods(bins))
    sources = pad(bins.sources, (0, 0, own.reach, 0))
    levels = renewal.predictive(model, bins).draw_levels(
        rng, np.arange(bins.num_sequences), bins.table.shape[1], 0
    )
    for n in range(bins.table.shape[1]):
        imported = bins.imported[:, n : n + 1]
        drawn, _ = _next(model, own, sources[:, n : n + own.reach], imported, n, rng, levels[:, n])
        sources[:, own.reach + n] = imported[:, 0] + drawn.where(
            bins.scored[:, n], bins.table[:, n]
        )
    return dataclasses.replace(bins, table=sources[:, own.reach :] - bins.imported)


def _next(
    model: Composition,
    own: renewal.Renewal,
    before: Tensor,
    imported: Any,
    row: int,
    rng: Any,
    level: Tensor,
) -> tuple[Tensor, Any]:
    """``[S, D]``, counts for the bin ``row``, and which sequences' means were held at the limit."""
    means = as_numpy(
        own.means(before.transpose(1, 2)[:, None], imported, slice(row, row + 1), level[:, None])[
            :, 0
        ]
    )
    drawn = renewal.law(model).draw(rng, means.clip(max=MOST_IN_A_BIN))
    return torch.from_numpy(drawn).to(before), (means > MOST_IN_A_BIN).any(1)
