"""Registering an op with torch, so that autograd and ``torch.compile`` take it."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.library import custom_op

from torchhawkes.ops.backends import backend


def define(name: str, arguments: str, outputs: int, fake: Callable[..., Any]) -> Any:
    """The op ``torchhawkes::name``, which calls the function of that name in the device's backend.

    Args:
        arguments: Their schema. One of the first two must be a tensor.
        fake: From the arguments to empty tensors that are shaped like the ``outputs``.
    """
    returns = "Tensor" if outputs == 1 else f"({', '.join(['Tensor'] * outputs)})"

    @custom_op(f"torchhawkes::{name}", mutates_args=(), schema=f"({arguments}) -> {returns}")
    def op(*inputs: Any) -> Any:
        return getattr(backend(inputs[isinstance(inputs[0], str)].device), name)(*inputs)

    op.register_fake(fake)
    return op


def differentiable(
    name: str,
    arguments: str,
    fake: Callable[..., Any],
    learned: tuple[int, ...],
    pulls: tuple[str, ...] = ("grad",),
    gradients: Callable[..., Any] | None = None,
) -> Any:
    """As `define`, with the op ``name_backward`` for its gradients in the arguments ``learned``.

    Args:
        pulls: Names for the gradients in the outputs, which the backward op takes first.
        gradients: In place of the backward op alone, a function of torch's context and the pulls.
    """

    def fake_gradients(*inputs: Any) -> tuple[Tensor, ...]:
        return tuple(x.new_empty(x.shape) for x in (inputs[len(pulls) + n] for n in learned))

    def save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*(x for x in inputs if isinstance(x, Tensor)))
        ctx.others = [None if isinstance(x, Tensor) else x for x in inputs]

    def by_the_op(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        saved = iter(ctx.saved_tensors)
        inputs = [next(saved) if x is None else x for x in ctx.others]
        found = dict(zip(learned, backward(*grads, *inputs), strict=True))
        return tuple(map(found.get, range(len(inputs))))

    before = "".join(f"Tensor {pull}, " for pull in pulls)
    backward = define(f"{name}_backward", before + arguments, len(learned), fake_gradients)
    forward = define(name, arguments, len(pulls), fake)
    forward.register_autograd(gradients or by_the_op, setup_context=save)
    return forward
