"""Order flow from LOBSTER's message and order book files."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchhawkes.core.checks import one_of, positive_number
from torchhawkes.data.events import Events
from torchhawkes.data.fork_safety import fork_safe
from torchhawkes.data.readers.dialect import Dialect, Wanted

KINDS = [f"{side} {kind}" for kind in ("limit", "cancel", "market") for side in ("buy", "sell")]
PRESSURES = ["up", "down"]
NO_PRICE = 9_999_999_999  # stands for an empty side of the book, with a minus for the bids


@fork_safe
def read_lobster(
    path: str | os.PathLike[str],
    book: str | os.PathLike[str] | None = None,
    types: str = "kinds",
    orders: str = "best",
    tick: float = 0.01,
    *,
    start: float | None = None,
    end: float | None = None,
) -> Events:
    r"""Read one day of LOBSTER's orders, each with the state of the book just after it.

    Times are seconds after midnight. Executions with the same time and side, visible or hidden, are
    one market order from the other side. Cross trades and halts are left out, with a warning.

    Args:
        path: The message file.
        book: The order book file. By default ``orderbook`` takes the place of ``message`` in the
            name of ``path``.
        types: ``"kinds"`` for six types: a buy or a sell that is a limit order, a cancellation or a
            market order. ``"pressure"`` for two: ``"up"`` holds buy orders and cancelled sell
            orders, and ``"down"`` holds the rest.
        orders: ``"best"`` keeps market orders and what changes the best quotes. The first row has
            no book before it, so it counts as no change. ``"all"`` keeps every order.
        tick: The smallest step of the price, in dollars.
        start, end: The window, by default from the first order to the last. Earlier orders stay as
            history, and later ones go.

    Returns:
        Events with three marks: ``size`` in shares, ``spread`` in ticks, and ``imbalance``, the
        best bid's size less the best ask's, over their sum. An empty side has the widest spread.

    Example:
        >>> from pathlib import Path
        >>> orders = "34200.1,1,1,100,999900,1\n34200.7,1,2,50,1000000,1\n"
        >>> _ = Path("message.csv").write_text(orders)
        >>> _ = Path("orderbook.csv").write_text("1000100,80,999900,100\n1000100,80,1000000,50\n")
        >>> th.read_lobster("message.csv", orders="all").marks["spread"].tolist()
        [2.0, 1.0]
    """
    one_of("kinds", "pressure")("types", types)
    one_of("best", "all")("orders", orders)
    messages, (times, codes, _, sizes, _, sides) = _columns(path, 6, "message")
    quoted, quotes = _columns(book or _beside(Path(path)), 4, "order book")
    if len(quotes[0]) != len(times):
        raise ValueError(
            f"{messages.source} has {len(times)} rows, and {quoted.source} has {len(quotes[0])}. "
            "Pass as book the file of the same day and depth."
        )
    messages.require_rows(1, np.isin(codes, range(1, 8)), "LOBSTER's events have the types 1 to 7.")
    messages.require_rows(5, (np.abs(sides) == 1) | (codes > 5), "A direction is 1 or -1.")
    messages.require_rows(0, np.diff(times, prepend=-np.inf) >= 0, "That is before the last row.")
    marks = _state(quoted, quotes, positive_number("tick", tick))
    if others := int((codes > 5).sum()):
        warnings.warn(
            f"{messages.source}: {others} cross trades and notices of halts are no orders, and "
            "were left out. A halt counts as quiet time, so end the window before one.",
            stacklevel=3,
        )
    is_trade, is_cancel = np.isin(codes, (4, 5)), np.isin(codes, (2, 3))
    # The book before the first row is not known.
    is_best = np.append(False, np.diff(quotes).any(0))
    rows = np.flatnonzero((codes <= 5) & (is_trade | is_best | (orders == "all")))
    if not len(rows):
        raise ValueError(f"{messages.source} holds no such order. Pass orders='all'.")
    keys = np.stack([times, sides, is_trade])[:, rows]
    is_last = np.append(np.diff(keys).any(0) | ~is_trade[rows[1:]], True)
    marks = {name: own[rows[is_last]] for name, own in marks.items()}
    marks["size"] = np.diff(sizes[rows].cumsum()[is_last], prepend=0)
    is_sell = (sides < 0) != is_trade  # an execution names the side of the resting order
    kinds = 2 * is_cancel + 4 * is_trade + is_sell if types == "kinds" else is_sell != is_cancel
    names, rows = KINDS if types == "kinds" else PRESSURES, rows[is_last]
    events = Events(times[rows], kinds[rows].astype(int), None, None, None, marks, type_names=names)
    events = events.replace(unit="second")
    if start is None and end is None:
        return events
    return events.window(events.start if start is None else start, np.inf if end is None else end)


def _columns(path: Any, count: int, kind: str) -> tuple[Any, NDArray[np.float64]]:
    """The table in a file, and its first columns as numbers."""
    from torchhawkes.data.readers.sources import read_table

    table = read_table(path, Wanted([0], range(count)), Dialect(rows="events"))
    # A separator at the end of each line makes one column more.
    if (width := table.frame.width) < count or (count == 4 and width % 4 > 1):
        raise ValueError(
            f"{table.source} has {width} columns, so it is no {kind} file of LOBSTER's. Pass the "
            "message file as path, and the order book file as book."
        )
    fix = f"The {kind} file holds numbers, and all but its times are whole."
    columns = np.stack([table.numbers(table.column(kind, n), fix) for n in range(count)])
    for n in range(kind == "message", count):
        table.require_rows(n, columns[n] % 1 == 0, fix)
    return table, columns


def _beside(path: Path) -> Path:
    if "message" not in path.name:
        raise ValueError(f"{path} is not named as LOBSTER names its messages. Pass book too.")
    return path.with_name(path.name.replace("message", "orderbook"))


def _state(table: Any, quotes: NDArray[np.float64], tick: float) -> dict[str, Any]:
    asks, ask_sizes, bids, bid_sizes = quotes
    is_whole = (asks < NO_PRICE) & (bids > -NO_PRICE)
    spreads = (asks - bids) / (10_000 * tick)  # prices are in dollars times 10,000
    is_on_grid = (np.abs(spreads - spreads.round()) < 1e-6) & (spreads >= 0)
    fix = f"The ask is not a whole number of ticks of {tick:g} above the bid. Pass the right tick."
    table.require_rows(0, is_on_grid | ~is_whole, fix)
    spreads = np.where(is_whole, spreads.round(), spreads[is_whole].round().max(initial=1))
    imbalance = (bid_sizes - ask_sizes) / np.maximum(bid_sizes + ask_sizes, 1)
    return {"spread": spreads, "imbalance": imbalance}
