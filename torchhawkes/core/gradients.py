"""Refusing to copy a tensor, where that would cut it from the network that it came from."""

import weakref
from typing import Any

import torch

# What holds our own parameters, as ``raw``. Copying a value from one model to another is meant.
HOLDERS: weakref.WeakSet[Any] = weakref.WeakSet()


def require_no_gradient(name: str, value: Any) -> None:
    """Raise if a gradient could flow from ``value`` to anything but a model's own parameters."""
    items = value if isinstance(value, list | tuple) else [value]
    given = [x for x in items if isinstance(x, torch.Tensor) and x.requires_grad]
    if not (given and torch.is_grad_enabled()):
        return
    known = {id(part.raw) for part in list(HOLDERS) if hasattr(part, "raw")}
    pending, seen = [torch.autograd.graph.get_gradient_edge(x).node for x in given], set()
    while pending:
        seen.add(node := pending.pop())
        if hasattr(node, "variable") and id(node.variable) not in known:
            raise ValueError(
                f"{name} is a tensor that requires a gradient, but its values are copied, so none "
                "would reach it. For a constant or a starting value, pass it with .detach(). To "
                "train through a parameter, give it in the call, as in model(events, "
                "baseline=rates). For times, use th.functional."
            )
        pending += [own for own, _ in node.next_functions if own is not None and own not in seen]
