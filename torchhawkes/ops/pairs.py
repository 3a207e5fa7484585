"""Sums of a formula over pairs of events: those within a window, or those in a sample."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.ops import reference
from torchhawkes.ops.backends import backend_name, wants_reference
from torchhawkes.ops.formulas import MAX_PARAMETERS, Formula, constant
from torchhawkes.ops.precision import take
from torchhawkes.ops.registration import OPS, differentiable, with_own_gradients

# On a GPU, one pass serves up to so many channels, and so many sums by source and channel.
MOST_CHANNELS, MOST_SUMS = 32, 128


class Terms(NamedTuple):
    """What a pair adds: ``Σ_c weights[r, j, c] * formula(lag, low, high, parameters[r, j, c])``.

    The row ``r`` is usually the later event's type, and ``j`` is the earlier event's.

    With ``knots`` the terms are a table of B panels ``(knots[b], knots[b + 1]]``. Then ``j`` is
    ``type * B + b``, and the formula gets the lag's place in its panel, from -1 to 1. Shorter lags
    count as the first knot, and longer ones add nothing.

    Example:
        >>> from torchhawkes.kernels.exponential import fading_density
        >>> terms = th.ops.Terms(fading_density, torch.ones(1, 1, 1), torch.ones(1, 1, 1, 1))
        >>> terms.knots is None  # a formula of the lag, and no table
        True
    """

    formula: Formula
    weights: Tensor  # [R, D, C]
    parameters: Tensor  # [1, 1, C, P] or [R, D, C, P]
    knots: Tensor | None = None  # [B + 1], float64


class Sources(NamedTuple):
    """A factor on all that event ``m`` adds: ``formula(distance², 0, 0, parameters[m])``.

    Where ``spots`` has one column, that number takes the place of the squared distance, and all
    events share one row of ``parameters``. Then nothing has to be computed for every event first.

    Example:
        >>> from torchhawkes.models.space.power_law import round_tail
        >>> places, shapes = torch.tensor([[0.0, 0.0], [1.0, 0.0]]), torch.ones(2, 3)
        >>> th.ops.Sources(round_tail, shapes, places, places).spots.shape
        torch.Size([2, 2])
    """

    formula: Formula
    parameters: Tensor  # [N, P], or [1, P]
    spots: Tensor | None = None  # [N, 2], the events' places. Without them distances are zero.
    query_spots: Tensor | None = None  # [Q, 2]

    @classmethod
    def scaled(cls, strengths: Tensor | None) -> "Sources | None":
        """Each event counts ``strengths`` times."""
        return None if strengths is None else cls(constant, strengths[:, None])


class Queries(NamedTuple):
    """Moments that look back at earlier events. Each field is ``[Q]``.

    Example:
        >>> th.ops.Queries.of(th.Events([0.0, 1.0, 1.0])).stops.tolist()  # ties see the same past
        [0, 1, 1]
    """

    times: Tensor
    rows: Tensor
    sequences: Tensor
    stops: Tensor  # a query sees the events of its sequence before this index

    @classmethod
    def at(cls, events: Events, times: Tensor, rows: Tensor, sequences: Tensor) -> "Queries":
        """Queries that see the events strictly before ``times``."""
        return cls(times, rows, sequences, events.locate(times, sequences))

    @classmethod
    def of(cls, events: Events) -> "Queries":
        """The events themselves, each in its own type's row."""
        return cls(events.times, events.types, events.sequence_ids, events.first_tied)


class Pairs(NamedTuple):
    """A list of pairs of events. Each field is ``[Q]``; see `Formula` for the first three.

    Example:
        >>> lags, types = torch.tensor([0.5, 2.0]).double(), torch.tensor([0, 0])
        >>> th.ops.Pairs(lags, 0 * lags, 10 - lags, types, types).highs.tolist()
        [9.5, 8.0]
    """

    lags: Tensor
    lows: Tensor
    highs: Tensor
    rows: Tensor
    sources: Tensor


def window_sum(
    terms: Terms,
    events: Events,
    queries: Queries,
    window: Tensor,
    sources: Sources | None = None,
    by_source: bool = False,
) -> Tensor:
    """Sum a formula of the lag over the earlier events that each query sees within a window.

    Args:
        terms: What each pair adds.
        events: The earlier events.
        queries: The moments that look back at them.
        window: The longest lag that counts, as a tensor with no dimensions.
        sources: A factor on all that each earlier event adds, such as that of its mark.
        by_source: Keep the sum apart for each type of source and each channel.

    Returns:
        ``[Q]``, or with ``by_source`` ``[Q, D, C]``.

    Example:
        >>> from torchhawkes.kernels.exponential import fading_density
        >>> one, events = torch.ones(1, 1, 1).double(), th.Events([0.0, 1.0, 5.0])
        >>> terms, queries = th.ops.Terms(fading_density, one, one[None]), th.ops.Queries.of(events)
        >>> th.ops.window_sum(terms, events, queries, 2 * one.sum()).round(decimals=3).tolist()
        [0.0, 0.368, 0.0]
    """
    op = reference.window_sum if wants_reference() else _window_sum
    return op(*_window_inputs(terms, events, queries, window, sources) + (by_source,))  # noqa: RUF005


def window_log_sum(terms: Terms, events: Events, window: Tensor, baseline: Tensor) -> Tensor:
    r""":math:`\sum_n \log(\mu[i_n] + x_n)` over the scored events, with ``x`` from `window_sum`.

    For a formula with shared parameters, one pass gives the value and the gradients.

    Args:
        terms, events, window: As in `window_sum`.
        baseline: :math:`\mu`, ``[D]``.

    Example:
        >>> from torchhawkes.kernels.exponential import fading_density
        >>> one, events = torch.ones(1, 1, 1).double(), th.Events([0.0, 1.0])
        >>> terms = th.ops.Terms(fading_density, one, one[None])
        >>> round(th.ops.window_log_sum(terms, events, 2 * one.sum(), one[0, 0]).item(), 3)
        0.313
    """
    queries, count = Queries.of(events), events.num_types
    _check(terms, queries)
    if baseline.shape != (count,):
        raise ValueError(f"baseline has shape {list(baseline.shape)}, not [{count}].")
    is_shared = terms.knots is None and terms.parameters.shape[:2] == (1, 1)
    is_fused = fits_in_registers(terms.weights) or _is_for_numba(terms.weights)
    if not (is_shared and is_fused and terms.weights.shape[:2] == (count, count)):
        values = take(baseline, events.types) + window_sum(terms, events, queries, window)
        if events.num_scored < len(events):
            values = values.where(events.scored, 1.0)
        return values.log().sum()
    return window_log_likelihood(terms, None, events, window, baseline)


def window_log_likelihood(
    terms: Terms, survival: Formula | None, events: Events, window: Tensor, baseline: Tensor
) -> Tensor:
    """`window_log_sum` of a shared density, less the compensator if its ``survival`` is given."""
    data = (events.times, events.types, events.offsets, events.first_scored, events.starts)
    others = (events.ends, events.first_tied, events.counts, window.detach().double())
    names = (terms.formula.name, survival.name if survival else "")
    return _window_log_sum(*names, *data, *others, baseline, *terms[1:3])


def fits_in_registers(weights: Tensor) -> bool:
    """Whether Triton serves these weights, and a few programs can hold their gradient."""
    if wants_reference() or _is_for_numba(weights):
        return False
    sources, channels = (1 << (size - 1).bit_length() for size in weights.shape[1:])
    return channels <= MOST_CHANNELS and sources * channels <= MOST_SUMS


def _is_for_numba(values: Tensor) -> bool:
    return values.device.type == "cpu" and backend_name(values.device) == "cpu"


def window_slopes(terms: Terms, events: Events, queries: Queries, counts: Tensor) -> Tensor:
    """The gradient of ``counts @ window_sum(...)`` in a table's parameters, in one pass.

    Args:
        terms, events, queries: As in `window_sum`. The terms must have ``knots``.
        counts: ``[Q]``, the weight of each query.

    Returns:
        A tensor shaped as ``terms.parameters``.

    Example:
        >>> from torchhawkes.ops.formulas import constant
        >>> one, knots = torch.ones(1, 2, 1).double(), torch.tensor([0.0, 1.0, 5.0]).double()
        >>> terms, events = th.ops.Terms(constant, one, one[..., None], knots), th.Events([0, 1, 3])
        >>> counts = torch.ones(3).double()
        >>> derivatives = th.ops.window_slopes(terms, events, th.ops.Queries.of(events), counts)
        >>> derivatives.flatten().tolist()  # a constant's derivative counts the pairs in each panel
        [1.0, 2.0]
    """
    assert terms.knots is not None
    if wants_reference():
        leaf = terms._replace(parameters=terms.parameters.detach().requires_grad_())
        with torch.enable_grad():
            values = window_sum(leaf, events, queries, terms.knots[-1])
            return torch.autograd.grad(values, leaf.parameters, counts)[0]
    inputs = _window_inputs(terms, events, queries, terms.knots[-1], None)
    return OPS["window_sum_backward"](counts, *inputs, False)[1]


def sampled_sum(terms: Terms, pairs: Pairs) -> Tensor:
    """Evaluate a formula for each of a list of pairs, summed over its channels.

    Args:
        terms: What each pair adds.
        pairs: The Q pairs.

    Returns:
        ``[Q]``.

    Example:
        >>> from torchhawkes.kernels.exponential import fading_density
        >>> one, lags = torch.ones(1, 1, 1).double(), torch.ones(1).double()
        >>> types = torch.tensor([0])
        >>> pairs = th.ops.Pairs(lags, 0 * lags, lags, types, types)
        >>> round(th.ops.sampled_sum(th.ops.Terms(fading_density, one, one[None]), pairs).item(), 3)
        0.368
    """
    _check(terms, pairs)
    op = reference.sampled_sum if wants_reference() else _sampled_sum
    if terms.knots is None:
        return op(terms.formula.name, *terms[1:3], *pairs)
    panels, places = reference.find_panels(terms.knots, pairs.lags)
    binned = pairs._replace(lags=places, sources=pairs.sources * (len(terms.knots) - 1) + panels)
    return op(terms.formula.name, *terms[1:3], *binned) * (pairs.lags <= terms.knots[-1])


def _window_inputs(
    terms: Terms, events: Events, queries: Queries, window: Tensor, sources: Sources | None
) -> tuple[Any, ...]:
    """The op's arguments. What is not used is an empty tensor."""
    _check(terms, queries)
    window, knots, nothing = window.detach().double(), terms.knots, events.times[:0].view(0, 2)
    columns = events.num_types * (1 if knots is None else len(knots) - 1)
    if terms.weights.shape[1] != columns:
        raise ValueError(f"weights {list(terms.weights.shape)} need {columns} columns.")
    factor: tuple[Any, ...] = (terms.weights.detach()[:0, 0, :1], "", nothing, nothing)
    if sources is not None:
        by_event, spots, query_spots = sources[1:]
        places = [nothing if x is None else x for x in (spots, query_spots)]
        size, shapes = len(events), (len(by_event), *(tuple(x.shape) for x in places))
        served = [
            (size, (0, 2), (0, 2)),
            (size, (size, 2), (len(queries.times), 2)),
            (1, (size, 1), (0, 2)),
        ]
        if shapes not in served or by_event.shape[1] > MAX_PARAMETERS:
            raise ValueError("sources needs a row for each event, and a spot for each query.")
        factor = (by_event, sources.formula.name, *places)
    if knots is not None:
        window = window.minimum(knots[-1])
    knots = events.times[:0] if knots is None else knots
    data = (events.times, events.types, events.offsets, events.starts, events.ends)
    return terms.formula.name, *terms[1:3], *factor, knots, *data, *queries, window


def _check(terms: Terms, fields: Queries | Pairs) -> None:
    weights, parameters = terms.weights.shape, terms.parameters.shape
    fits = len(weights) == 3 and parameters[:-1] in [weights, (1, 1, weights[2])]
    if not fits or parameters[-1] > MAX_PARAMETERS:
        raise ValueError(
            f"weights {list(weights)} and parameters {list(parameters)} must be [R, D, C] and "
            f"[1, 1, C, P] or [R, D, C, P], with P at most {MAX_PARAMETERS}."
        )
    if any(field.shape != (len(fields[0]),) for field in fields):
        raise ValueError(f"{fields._fields} must all be flat and of one length.")


_TERMS = "str formula, Tensor weights, Tensor parameters"
_WINDOW = (
    f"{_TERMS}, Tensor by_event, str factor, Tensor spots, Tensor query_spots, Tensor knots, "
    "Tensor times, Tensor types, Tensor offsets, Tensor starts, Tensor ends, "
    "Tensor at, Tensor rows, Tensor sequences, Tensor stops, Tensor window, bool by_source"
)
_SAMPLED = f"{_TERMS}, Tensor lags, Tensor lows, Tensor highs, Tensor rows, Tensor sources"


def _fake_window_sum(formula: str, weights: Tensor, *inputs: Any) -> Tensor:
    *_, stops, _, by_source = inputs
    return weights.new_empty((stops.shape[0], *(weights.shape[1:] if by_source else ())))


def _fake_sampled_sum(formula: str, weights: Tensor, *inputs: Tensor) -> Tensor:
    return weights.new_empty(inputs[-1].shape)


_window_sum = differentiable("window_sum", _WINDOW, _fake_window_sum, (1, 2, 3))
_sampled_sum = differentiable("sampled_sum", _SAMPLED, _fake_sampled_sum, (1, 2))
_window_log_sum = with_own_gradients(
    "window_log_sum",
    "str formula, str survival, Tensor times, Tensor types, Tensor offsets, Tensor first_scored, "
    "Tensor starts, Tensor ends, Tensor stops, Tensor counts, Tensor window, Tensor baseline, "
    "Tensor weights, Tensor parameters",
)
