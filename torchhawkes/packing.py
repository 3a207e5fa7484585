"""Nested plain data with arrays and tensors, as safetensors. Reading it runs no code."""

import json
from datetime import datetime
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

_KEY = "structure"


def pack(value: Any) -> bytes:
    """Tuples come back as lists, and tensors on the CPU."""
    tensors: dict[str, Tensor] = {}

    def stand_in(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        if isinstance(item, datetime):
            return {"$date": item.isoformat()}
        is_tensor = torch.is_tensor(item)
        own = item.detach().cpu() if is_tensor else torch.from_numpy(np.array(item, order="C"))
        tensors[name := str(len(tensors))] = own.clone(memory_format=torch.contiguous_format)
        return {"$tensor" if is_tensor else "$array": name}

    structure = np.frombuffer(json.dumps(value, default=stand_in).encode(), np.uint8)
    return safetensors.torch.save({**tensors, _KEY: torch.from_numpy(structure.copy())})


def unpack(data: bytes) -> Any:
    tensors = safetensors.torch.load(data)

    def real(item: dict[str, Any]) -> Any:
        if list(item) == ["$date"]:
            return datetime.fromisoformat(item["$date"])
        if list(item) == ["$tensor"]:
            return tensors[item["$tensor"]].clone()
        return tensors[item["$array"]].numpy().copy() if list(item) == ["$array"] else item

    return json.loads(tensors[_KEY].numpy().tobytes(), object_hook=real)


def is_plain(value: Any) -> bool:
    """Whether `pack` takes ``value``."""
    if isinstance(value, dict):
        return all(isinstance(key, str) and is_plain(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf" or isinstance(value, str)
    return isinstance(value, int | float | str | Tensor | datetime | None)
