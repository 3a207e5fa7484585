"""The ops under ``torch.func``: ``grad`` and ``vmap`` are right, and forward mode is refused.

An op that is registered with torch's library drops a tangent in silence, and ``grad`` cannot enter
it. So within a transform, each op is called through an ``autograd.Function`` instead.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._pytree import tree_map

from torchhawkes.core.caching import is_transformed

Rule = Callable[[Callable[..., Any]], Callable[..., tuple[Any, int]]]  # from an op, for ``vmap``


def refuse_second(ctx: Any = None, *grads: Any) -> Any:
    raise RuntimeError(
        "The fused ops have first derivatives only. For create_graph=True, set "
        "TORCHHAWKES_BACKEND=reference, and load a store into memory."
    )


def one_by_one(op: Callable[..., Any]) -> Callable[..., tuple[Any, int]]:
    """A rule for ``vmap`` that calls ``op`` on each member of the batch."""

    def rule(info: Any, dimensions: tuple[int | None, ...], *inputs: Any) -> tuple[Any, int]:
        def member(n: int) -> Any:
            pairs = zip(inputs, dimensions, strict=True)
            return op(*(x if axis is None else x.select(axis, n) for x, axis in pairs))

        return tree_map(lambda *x: torch.stack(x), *map(member, range(info.batch_size))), 0

    return rule


def all_at_once(op: Callable[..., Any]) -> Callable[..., tuple[Any, int]]:
    """A rule for ``vmap``, for an op whose tensors all begin with a dimension of sequences."""

    def rule(info: Any, dimensions: tuple[int | None, ...], *inputs: Any) -> tuple[Any, int]:
        def joined(own: Any, axis: int | None) -> Any:
            if not isinstance(own, Tensor):
                return own
            own = own.expand(info.batch_size, *own.shape) if axis is None else own.movedim(axis, 0)
            return own.flatten(0, 1)

        return op(*map(joined, inputs, dimensions)).unflatten(0, (info.batch_size, -1)), 0

    return rule


def transformable(
    op: Callable[..., Any],
    gradients: Callable[..., Any],
    save: Callable[..., None] | None,
    rule: Rule,
) -> Callable[..., Any]:
    """``op``, with a backward pass as ``torch.library.register_autograd`` takes it."""

    class Transformed(torch.autograd.Function):
        @staticmethod
        def forward(*inputs: Any) -> Any:
            return op(*inputs)

        vmap = staticmethod(rule(lambda *inputs: call(*inputs)))
        setup_context = staticmethod(save or (lambda ctx, inputs, output: None))
        backward = staticmethod(gradients)

    def call(*inputs: Any) -> Any:
        if torch.compiler.is_compiling():
            return op(*inputs)
        if forward_ad._current_level >= 0:
            raise NotImplementedError(
                "The fused ops have no forward-mode derivatives, as for jvp, jacfwd or hessian. "
                "Use torch.func.grad, vjp or jacrev, or set TORCHHAWKES_BACKEND=reference."
            )
        return Transformed.apply(*inputs) if is_transformed() else op(*inputs)

    return call


def first_order(derivs: Sequence[Tensor], inputs: Sequence[Tensor]) -> Sequence[Tensor]:
    """``derivs`` in ``inputs``, which were computed as constants, and refuse to be differentiated.

    Otherwise a second derivative would be wrong in silence.
    """
    if not torch.is_grad_enabled():
        return derivs
    return [_FirstOrder.apply(deriv, *inputs) for deriv in derivs]


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True
    setup_context = staticmethod(lambda ctx, inputs, output: None)
    backward = staticmethod(refuse_second)

    @staticmethod
    def forward(deriv: Tensor, *inputs: Tensor) -> Tensor:
        return deriv.clone()


def with_known_gradients(
    value: Tensor, derivs: Sequence[Tensor], learned: Sequence[Tensor]
) -> Tensor:
    """``value``, whose gradients in ``learned`` have been found already."""
    return _Known.apply(value, *derivs, *learned)


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(value: Tensor, *derivs_then_learned: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        count = len(ctx.saved_tensors) // 2
        derivs, learned = ctx.saved_tensors[:count], ctx.saved_tensors[count:]
        pairs = zip(first_order(derivs, learned), learned, strict=True)
        return *[None] * (1 + count), *(grads[0] * deriv.to(own) for deriv, own in pairs)
