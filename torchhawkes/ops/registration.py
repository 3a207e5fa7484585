"""Registering an op with torch, so that autograd and ``torch.compile`` take it."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, library

from torchhawkes.core.caching import is_transformed
from torchhawkes.ops.backends import run_op
from torchhawkes.ops.transforms import Rule, first_order, one_by_one, refuse_second, transformable

_hidden = functools.cache(torch.compiler.disable)  # from torch.compile
OPS: dict[str, Callable[..., Any]] = {}  # every op that has been defined, by its name


def define(
    name: str,
    arguments: str,
    outputs: int,
    fake: Callable[..., Any],
    gradients: Callable[..., Any] = refuse_second,
    save: Callable[..., None] | None = None,
    rule: Rule = one_by_one,
) -> Any:
    """The op ``torchhawkes::name``, which calls the function of that name in the device's backend.

    Args:
        arguments: Their schema. The first tensor names the device.
        fake: From the arguments to empty tensors that are shaped like the ``outputs``.
        gradients, save: The backward pass, and what keeps its context, as torch takes them.
        rule: Makes its rule for ``vmap``.
    """

    def run(*inputs: Any) -> Any:
        return run_op(name, next(x for x in inputs if isinstance(x, Tensor)).device, inputs)

    # torch's custom_op would import the compiler at the first call, which takes a second.
    def kernel(*inputs: Any) -> Any:
        return (_hidden(run) if "torch._dynamo" in sys.modules else run)(*inputs)

    returns = "Tensor" if outputs == 1 else f"({', '.join(['Tensor'] * outputs)})"
    full = f"torchhawkes::{name}"
    library.define(
        full,
        f"({arguments}) -> {returns}",
        tags=[torch.Tag.pt2_compliant_tag, torch.Tag.needs_exact_strides],
    )
    library.impl(full, "default", kernel)
    library.register_fake(full, fake)
    library.register_autograd(full, gradients, setup_context=save)
    OPS[name] = transformable(getattr(torch.ops.torchhawkes, name).default, gradients, save, rule)
    return OPS[name]


def differentiable(
    name: str,
    arguments: str,
    fake: Callable[..., Any],
    learned: tuple[int, ...],
    upstreams: tuple[str, ...] = ("grad",),
    gradients: Callable[..., Any] | None = None,
) -> Any:
    """As `define`, with the op ``name_backward`` for its gradients in the arguments ``learned``.

    Args:
        upstreams: Names for the gradients in the outputs, which the backward op takes first.
        gradients: In place of the backward op alone, a function of torch's context and those.
    """

    def fake_gradients(*inputs: Any) -> tuple[Tensor, ...]:
        return tuple(x.new_empty(x.shape) for x in (inputs[len(upstreams) + n] for n in learned))

    def save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*(x for x in inputs if isinstance(x, Tensor)))
        ctx.others = [None if isinstance(x, Tensor) else x for x in inputs]

    def by_the_op(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        saved = iter(ctx.saved_tensors)
        inputs = [next(saved) if x is None else x for x in ctx.others]
        found = dict(zip(learned, backward(*grads, *inputs), strict=True))
        return tuple(map(found.get, range(len(inputs))))

    before = "".join(f"Tensor {upstream}, " for upstream in upstreams)
    backward = define(f"{name}_backward", before + arguments, len(learned), fake_gradients)
    return define(name, arguments, len(upstreams), fake, gradients or by_the_op, save)


def with_own_gradients(name: str, arguments: str) -> Callable[..., Tensor]:
    """A scalar op whose one pass also gives its gradients in the last three ``arguments``.

    The backend's function takes ``with_gradients`` after those. Without it, it may skip them.
    """

    def fake(*inputs: Any) -> tuple[Tensor, ...]:
        return inputs[-2].new_empty(()), *(x.new_empty(x.shape) for x in inputs[-4:-1])

    def save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.before, ctx.with_gradients = len(inputs) - 4, inputs[-1]
        ctx.save_for_backward(*output[1:], *inputs[-4:-1])
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)

    def gradients(ctx: Any, grad: Tensor | None, *unused: Any) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * (ctx.before + 4)
        if not ctx.with_gradients:
            refuse_second()
        derivs = first_order(ctx.saved_tensors[:3], ctx.saved_tensors[3:])
        if is_transformed() or torch.is_grad_enabled():
            return *[None] * ctx.before, *(grad * deriv for deriv in derivs), None
        return *[None] * ctx.before, *torch._foreach_mul(list(derivs), grad), None  # one launch

    op = define(name, f"{arguments}, bool with_gradients", 4, fake, gradients, save)

    def call(*inputs: Any) -> Tensor:
        # Within vmap, a tensor does not say whether a transform further out wants its gradient.
        is_wanted = any(own.requires_grad for own in inputs[-3:]) or is_transformed()
        return op(*inputs, torch.is_grad_enabled() and is_wanted)[0]

    return call
