"""The model file: safetensors, with parameters in natural units and a JSON description."""

import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
from torch import Tensor

from torchhawkes.checks import finite_array
from torchhawkes.kernels import Exponential, Gaussian
from torchhawkes.models.adjacency import Dense
from torchhawkes.parameters import quantities

FORMAT_VERSION = 1
_KEY = "torchhawkes"
_KERNELS: dict[str, Any] = {kernel.family: kernel for kernel in (Exponential, Gaussian)}

Model = TypeVar("Model")


def describe(model: Any) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """``model`` as plain data and tensors, from which `rebuild` makes it again."""
    if type(model.kernel) not in _KERNELS.values():
        raise ValueError(
            f"A {type(model.kernel).__name__} kernel is your own code, which a model file cannot "
            "hold. Save model.state_dict() instead."
        )
    parts = quantities(model)
    tensors = {name: part() for name, part in parts.items()}
    # What the model really uses, after the kernel's limits and the mask.
    shape = zip(model.kernel.parts(), model.kernel.shape, strict=True)
    tensors.update({f"kernel.{part.name}": value for part, value in shape})
    tensors["adjacency.values"] = model.adjacency.values
    if model.adjacency.mask is not None:
        tensors["adjacency.mask"] = model.adjacency.mask
    description = {
        "version": FORMAT_VERSION,
        "model": "hawkes",
        "type_names": model.type_names,
        "unit": model.unit,
        "kernel": {"family": model.kernel.family, "learn": model.kernel.learn},
        "unset": [name for name, part in parts.items() if not part.is_set],
    }
    return description, {name: t.detach().cpu().contiguous() for name, t in tensors.items()}


def rebuild(
    build: Callable[..., Model], description: dict[str, Any], tensors: dict[str, Tensor]
) -> Model:
    """The inverse of `describe`. The constructors check every value."""
    if description["version"] > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {description['version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade torchhawkes."
        )
    shape = {name[7:]: value for name, value in tensors.items() if name.startswith("kernel.")}
    model: Any = build(
        len(description["type_names"]),
        _KERNELS[description["kernel"]["family"]](**shape, learn=description["kernel"]["learn"]),
        tensors["baseline.rate"],
        Dense(tensors["adjacency.values"], tensors.get("adjacency.mask")),
    )
    model.type_names, model.unit = list(description["type_names"]), description["unit"]
    for name, part in quantities(model).items():
        part.is_set.fill_(name not in description["unset"])
    return model.to(tensors["baseline.rate"].dtype)


def write(path: str | os.PathLike[str], model: Any) -> None:
    description, tensors = describe(model)
    for name, tensor in tensors.items():
        finite_array(name, tensor)  # or else the file would not load
    write_whole(path, safetensors.torch.save(tensors, {_KEY: json.dumps(description)}))


def read(path: str | os.PathLike[str], build: Callable[..., Model]) -> Model:
    if not Path(path).is_file():
        raise ValueError(f"Cannot load {path}: there is no such file. Check the path.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            return rebuild(build, json.loads((file.metadata() or {})[_KEY]), file.get_tensors())
    except (safetensors.SafetensorError, KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"Cannot load {path}: it is damaged, or was not written by model.save ({error!r})."
        ) from None
    except (ValueError, OSError) as error:
        raise ValueError(f"Cannot load {path}: {error}") from None


def write_whole(path: str | os.PathLike[str], data: bytes) -> None:
    """Write ``data`` so that an interruption leaves either the old file or the new one."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    finally:
        if partial.exists():
            partial.unlink()
