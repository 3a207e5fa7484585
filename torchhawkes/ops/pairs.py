"""Sums of a formula over pairs of events: those within a window, or those in a sample."""

from typing import Any, NamedTuple

from torch import Tensor
from torch.library import custom_op

from torchhawkes.data import Events
from torchhawkes.ops import reference
from torchhawkes.ops.backends import backend, wants_reference
from torchhawkes.ops.formulas import MAX_PARAMETERS, Formula


class Terms(NamedTuple):
    """What a pair adds: ``Σ_c weights[r, j, c] * formula(lag, low, high, parameters[r, j, c])``.

    The row ``r`` is usually the later event's type, and ``j`` is the earlier event's.
    """

    formula: Formula
    weights: Tensor  # [R, D, C]
    parameters: Tensor  # [1, 1, C, P] or [R, D, C, P]


class Queries(NamedTuple):
    """Moments that look back at earlier events. Each field is ``[Q]``."""

    times: Tensor
    rows: Tensor
    sequences: Tensor
    stops: Tensor  # a query sees the events of its sequence before this index


class Pairs(NamedTuple):
    """A list of pairs of events. Each field is ``[Q]``; see `Formula` for the first three."""

    lags: Tensor
    lows: Tensor
    highs: Tensor
    rows: Tensor
    sources: Tensor


def window_sum(
    terms: Terms, events: Events, queries: Queries, window: Tensor, by_source: bool = False
) -> Tensor:
    """For each query, the sum of ``terms`` over the events that it sees within ``window``.

    Returns ``[Q]``, or with ``by_source`` the parts of that sum, ``[Q, D, C]``.
    """
    _check(terms, queries)
    if terms.weights.shape[1] != events.num_types:
        raise ValueError(f"weights {list(terms.weights.shape)} need {events.num_types} columns.")
    op = reference.window_sum if wants_reference() else _window_sum
    data = (events.times, events.types, events.offsets, events.starts, events.ends)
    return op(terms.formula.name, *terms[1:], *data, *queries, window.detach().double(), by_source)


def sampled_sum(terms: Terms, pairs: Pairs) -> Tensor:
    """The sum of ``terms`` over their channels, for each of ``pairs``: ``[Q]``."""
    _check(terms, pairs)
    op = reference.sampled_sum if wants_reference() else _sampled_sum
    return op(terms.formula.name, *terms[1:], *pairs)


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
    f"{_TERMS}, Tensor times, Tensor types, Tensor offsets, Tensor starts, Tensor ends, "
    "Tensor at, Tensor rows, Tensor sequences, Tensor stops, Tensor window, bool by_source"
)
_SAMPLED = f"{_TERMS}, Tensor lags, Tensor lows, Tensor highs, Tensor rows, Tensor sources"


def _register(name: str, arguments: str, fake: Any) -> Any:
    """Register an op that is differentiable in its weights and parameters, and its backward."""

    @custom_op(f"torchhawkes::{name}", mutates_args=(), schema=f"({arguments}) -> Tensor")
    def forward(*inputs: Any) -> Tensor:
        return getattr(backend(inputs[1].device), name)(*inputs)

    @custom_op(
        f"torchhawkes::{name}_backward",
        mutates_args=(),
        schema=f"(Tensor grad, {arguments}) -> (Tensor, Tensor)",
    )
    def backward(grad: Tensor, *inputs: Any) -> tuple[Tensor, Tensor]:
        return getattr(backend(grad.device), f"{name}_backward")(grad, *inputs)

    def save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*(x for x in inputs if isinstance(x, Tensor)))
        ctx.formula, *ctx.flags = (x for x in inputs if not isinstance(x, Tensor))

    def gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs = (ctx.formula, *ctx.saved_tensors, *ctx.flags)
        return None, *backward(grad, *inputs), *[None] * (len(inputs) - 3)

    forward.register_fake(fake)
    backward.register_fake(lambda grad, *inputs: tuple(p.new_empty(p.shape) for p in inputs[1:3]))
    forward.register_autograd(gradients, setup_context=save)
    return forward


def _fake_window_sum(formula: str, weights: Tensor, *inputs: Any) -> Tensor:
    *_, stops, _, by_source = inputs
    return weights.new_empty((stops.shape[0], *(weights.shape[1:] if by_source else ())))


def _fake_sampled_sum(formula: str, weights: Tensor, *inputs: Tensor) -> Tensor:
    return weights.new_empty(inputs[-1].shape)


_window_sum = _register("window_sum", _WINDOW, _fake_window_sum)
_sampled_sum = _register("sampled_sum", _SAMPLED, _fake_sampled_sum)
