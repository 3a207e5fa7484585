"""What a fit goes on to answer for cascades, for epidemics and for a state."""

from pathlib import Path
from typing import Any, cast

import numpy as np
import polars as pl

import torchhawkes as th
from torchhawkes.analysis.forecast import cascades
from torchhawkes.analysis.inference import budget
from torchhawkes.analysis.inference.posterior.sampling import posterior
from torchhawkes.analysis.inference.tables import aligned, write_table
from torchhawkes.data import Events, units
from torchhawkes.models import Hawkes
from torchhawkes.models.adjacency import ByState

SIZES, NUMBERS, TRANSITIONS = FILES = ("final_sizes.csv", "reproduction.csv", "transitions.csv")
LATEST_SHOWN = 14  # rows of R(t)
FEW_EVENTS = 5000  # with fewer, final sizes allow for the estimates' error


def write_domain_outputs(model: Hawkes, events: Any, folder: Path) -> cascades.FinalSize | None:
    """Write and print whichever of them the model has. Final sizes come back, for the report."""
    if model.adjacency.varies_by == "time":
        _reproduction(model, events, folder / NUMBERS)
    elif model.adjacency.varies_by == "state":
        _transitions(model, folder / TRANSITIONS)
    elif not events.is_binned and not cascades.objection(model):
        return _final_sizes(model, events, folder / SIZES)
    return None


def _final_sizes(model: Hawkes, events: Events, path: Path) -> cascades.FinalSize:
    is_drawn = len(events) < FEW_EVENTS and not budget.against_posterior(model, events)
    source = posterior(model, events, cascades.MAX_DRAWS) if is_drawn else model
    found = th.final_size(source, events, budget.futures(events))
    low, median, high = found.quantile([0.1, 0.5, 0.9])
    columns = {"seen": found.seen, "mean": found.mean, "q0.1": low, "q0.5": median, "q0.9": high}
    columns["extinction"] = found.extinction
    table = pl.DataFrame({name: own.numpy() for name, own in columns.items()})
    write_table(table.with_row_index("sequence"), path)
    print(f"\n{found}")
    return found


def _reproduction(model: Hawkes, events: Any, path: Path) -> None:
    write_table(table := th.reproduction_number(model, events), path)
    if model.num_types > 1:
        busiest = events.counts.argsort(descending=True)[:LATEST_SHOWN]
        shown = table.tail(model.num_types)[busiest.tolist()]
    else:
        shown = table.tail(LATEST_SHOWN)
    rows = [("from", "type" * (model.num_types > 1), "R", "95% interval")]
    for time, name, *values in shown.select("time", "type", "estimate", "low", "high").rows():
        when = units.moment(events, time).removesuffix(" 00:00:00 UTC")
        cells = (f"{values[0]:.3g}", f"{values[1]:.3g} to {values[2]:.3g}")
        cells = ("not determined", "") if np.isnan(values[0]) else cells
        rows.append((when, repr(name) * (model.num_types > 1), *cells))
    part = f" These are the latest, and {path.name} has all." * (len(shown) < len(table))
    print(f"\nThe reproduction number.{part}\n{aligned(rows)}")


def _transitions(model: Hawkes, path: Path) -> None:
    own = cast(ByState, model.adjacency)
    types, before, after = np.indices(own.transitions.shape).reshape(3, -1)
    columns = {"type": pl.Series(model.type_names)[types]}
    columns |= {name: own.states.numpy()[x] for name, x in (("from", before), ("to", after))}
    tables = {"probability": own.transitions, "error": own.transition_errors(), "count": own.visits}
    write_table(pl.DataFrame(columns | {n: x.flatten().numpy() for n, x in tables.items()}), path)
