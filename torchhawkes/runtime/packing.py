"""Nested plain data with arrays and tensors, as safetensors. Reading it runs no code."""

import hashlib
import json
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

_KEY, _CHECKSUM = "structure", "checksum"


def checksum(text: str, tensors: Mapping[str, Tensor]) -> str:
    """The SHA-256 of ``text``, and of each tensor's name, type, shape and bytes."""
    total = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        total.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        if tensor.numel():
            total.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return total.hexdigest()


def require_intact(metadata: Mapping[str, str], key: str, tensors: Mapping[str, Tensor]) -> None:
    """Raise unless the metadata is the text under ``key`` with its checksum, or that text alone.

    Files from before release 0.3 have no checksum.
    """
    if len(metadata) > 1 and metadata.get(_CHECKSUM) != checksum(metadata[key], tensors):
        raise ValueError("it is damaged: its checksum does not match. Use another copy.")


def with_checksum(key: str, text: str, tensors: dict[str, Tensor]) -> bytes:
    """Safetensors, with ``text`` under ``key`` in the metadata."""
    data = safetensors.torch.save(tensors)
    # The library writes metadata in a random order, and equal models should make equal files.
    end = 8 + int.from_bytes(data[:8], "little")
    metadata = {"__metadata__": {key: text, _CHECKSUM: checksum(text, tensors)}}
    header = json.dumps(metadata | json.loads(data[8:end]), separators=(",", ":")).encode()
    header += b" " * (-len(header) % 8)
    return len(header).to_bytes(8, "little") + header + data[end:]


def pack(value: Any, checked: bool = False) -> bytes:
    """Tuples come back as lists, and tensors on the CPU. `unpack` verifies what was ``checked``."""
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
    tensors[_KEY] = torch.from_numpy(structure.copy())
    if checked:
        tensors[_CHECKSUM] = torch.tensor([*checksum("", tensors).encode()], dtype=torch.uint8)
    return safetensors.torch.save(tensors)


def unpack(data: bytes) -> Any:
    tensors = safetensors.torch.load(data)
    # By any other name than a number, so that damage to the name is found too.
    for name in [own for own in tensors if own != _KEY and not own.isdecimal()]:
        if tensors.pop(name).numpy().tobytes() != checksum("", tensors).encode():
            raise ValueError("its checksum does not match")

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
