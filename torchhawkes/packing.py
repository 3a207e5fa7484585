"""Nested plain data with arrays and tensors, as safetensors. Reading it runs no code."""

import json
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

_KEY = "structure"


def pack(value: Any) -> bytes:
    """Tuples come back as lists, and tensors on the CPU."""
    tensors: dict[str, Tensor] = {}

    def stand_in(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        is_tensor = torch.is_tensor(item)
        own = item.detach().cpu() if is_tensor else torch.from_numpy(np.array(item, order="C"))
        tensors[name := str(len(tensors))] = own.clone(memory_format=torch.contiguous_format)
        return {"$tensor" if is_tensor else "$array": name}

    structure = np.frombuffer(json.dumps(value, default=stand_in).encode(), np.uint8)
    return safetensors.torch.save({**tensors, _KEY: torch.from_numpy(structure.copy())})


def unpack(data: bytes) -> Any:
    tensors = safetensors.torch.load(data)

    def real(item: dict[str, Any]) -> Any:
        if list(item) == ["$tensor"]:
            return tensors[item["$tensor"]].clone()
        return tensors[item["$array"]].numpy().copy() if list(item) == ["$array"] else item

    return json.loads(tensors[_KEY].numpy().tobytes(), object_hook=real)


def snapshot(model: nn.Module) -> dict[str, Any]:
    """All that a fit sets in ``model``: its tensors, and plain attributes such as a region."""

    def held(module: nn.Module) -> dict[str, Any]:
        tensors = {**module._parameters, **module._buffers}
        plain = {
            name: value
            for name, value in vars(module).items()
            if not name.startswith("_") and name != "training" and _is_plain(value)
        }
        return plain | {n: x.detach().clone() for n, x in tensors.items() if x is not None}

    return {path: held(module) for path, module in model.named_modules()}


@torch.no_grad()
def restore(model: nn.Module, state: dict[str, Any]) -> None:
    """Give a model of the same structure the values of a `snapshot`, in place."""
    device = next(model.buffers()).device
    for path, module in model.named_modules():
        for name, value in state[path].items():
            if name not in {**vars(module), **module._parameters, **module._buffers}:
                continue
            own = getattr(module, name)
            if isinstance(own, nn.Parameter):
                own.copy_(value)
            elif name in module._buffers:
                setattr(module, name, value.to(device, copy=True))
            elif not name.startswith("_") and (own is None or _is_plain(own)):
                is_tuple = isinstance(value, list) and not isinstance(own, list)
                setattr(module, name, tuple(value) if is_tuple else value)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(item, int | float) for item in value)
    return isinstance(value, int | float | Tensor)
