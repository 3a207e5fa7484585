"""The model file: safetensors, with parameters in natural units and a JSON description."""

import json
import os
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchhawkes import kernels
from torchhawkes.checks import finite_array
from torchhawkes.files import require_version, write_whole
from torchhawkes.models import baselines, marks, space
from torchhawkes.models.adjacency import Community, Dense, LowRank, Sparse
from torchhawkes.parameters import Supplied, quantities

FORMAT_VERSION = 3
_KEY = "torchhawkes"
_KINDS: dict[str, list[Any]] = {
    "kernel": [getattr(kernels, n) for n in kernels.__all__ if n not in ("Kernel", "Parametric")],
    "baseline": [baselines.Constant, baselines.Piecewise, baselines.Periodic, baselines.Covariates],
    "adjacency": [Sparse, LowRank, Community],
    "impact": [marks.Exponential, marks.Power, marks.RKHS],
    "space": [space.Gaussian, space.PowerLaw, space.RKHS],
}

Model = TypeVar("Model")


class ForeignPart(ValueError):
    """A part of a model is a class of the user's own."""


def describe(model: Any) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """``model`` as plain data and tensors, from which `rebuild` makes it again."""
    parts = {name: part for name in _KINDS if (part := getattr(model, name)) is not None}
    tensors = {}
    if isinstance(model.adjacency, Dense):  # which has no entry of its own
        tensors["adjacency.values"] = parts.pop("adjacency").values
        if model.adjacency.mask is not None:
            tensors["adjacency.mask"] = model.adjacency.mask
    tensors["baseline.rate"] = model.baseline.rate
    supplied = {
        path.split(".")[0]: part
        for path, part in model.named_modules()
        if isinstance(part, Supplied)
    }
    for name, part in supplied.items():
        tensors.update({f"supplied.{name}.{n}": t for n, t in part.module.state_dict().items()})
    description = {
        "version": FORMAT_VERSION,
        "model": "hawkes",
        "type_names": model.type_names,
        "unit": model.unit,
        "origin": model.origin and model.origin.isoformat(),
        "link": model.link,
        **{name: _describe_part(part, name, tensors) for name, part in parts.items()},
        "supplied": list(supplied),
        "unset": [name for name, part in quantities(model).items() if not part.is_set],
    }
    return description, _copied(tensors)


def _describe_part(part: Any, path: str, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """A part's family and plain arguments. Its other arguments go into ``tensors``."""
    if type(part) not in _KINDS[path.split(".")[0]]:
        raise ForeignPart(
            f"{type(part).__name__} is your own code, which a model file cannot hold. Save "
            "model.state_dict() instead."
        )
    if isinstance(part, kernels.Sum):
        members = [_describe_part(member, f"{path}.{n}", tensors) for n, member in enumerate(part)]
        return {"family": part.family, "kernels": members}
    if isinstance(part, kernels.Parametric):  # what it really uses, after the family's limits
        arguments = {**dict(zip(part.quantities, part.shape, strict=True)), **part.options()}
    elif isinstance(part, marks.RKHS | space.RKHS):  # whose quantities are neutral
        arguments = part.arguments()
    else:
        values = {name.removeprefix("_"): value() for name, value in quantities(part).items()}
        arguments = {**values, **part.arguments()}
    if isinstance(part, kernels.Custom):
        arguments.update({f"module.{name}": t for name, t in part.module.state_dict().items()})
    if getattr(part, "law", None) is not None:
        arguments["law"] = part.law
    tensors.update({f"{path}.{name}": t for name, t in arguments.items() if torch.is_tensor(t)})
    return {"family": part.family, **{n: v for n, v in arguments.items() if not torch.is_tensor(v)}}


def rebuild(
    build: Callable[..., Model],
    description: dict[str, Any],
    tensors: dict[str, Tensor],
    modules: list[nn.Module] | None = None,
) -> Model:
    """The inverse of `describe`. The constructors check every value."""
    require_version(description["version"], FORMAT_VERSION)
    # Version 1 lacks these, and has only the parts that they stand for.
    description = {"baseline": {"family": "constant"}, "link": None, "origin": None, **description}
    supply = iter(modules or [])
    parts = {"kernel": _rebuild_part(description["kernel"], "kernel", tensors, supply)}
    values: dict[str, Any] = dict(tensors)
    for name, key in (("baseline", "baseline.rate"), ("adjacency", "adjacency.values")):
        if name in description.get("supplied", ()) and (module := next(supply, None)) is not None:
            values[key] = _restored(module, under(f"supplied.{name}", tensors))
    if next(supply, None) is not None:
        raise ValueError("it has fewer modules of your own than were given. Pass one for each.")
    for name in ("baseline", "adjacency", "impact", "space"):
        if name in description:
            parts[name] = _rebuild_part(description[name], name, values, supply)
    if "adjacency" not in parts:
        parts["adjacency"] = Dense(values["adjacency.values"], tensors.get("adjacency.mask"))
    names, origin = list(description["type_names"]), description["origin"]
    model: Any = build(len(names), link=description["link"], **parts)
    model.type_names, model.unit = names, description["unit"]
    model.origin = origin and datetime.fromisoformat(origin)
    for name, part in quantities(model).items():
        part.is_set.fill_(name not in description["unset"])
    return model.to(tensors["baseline.rate"].dtype)


def _rebuild_part(
    entry: dict[str, Any], path: str, tensors: dict[str, Tensor], modules: Iterator[nn.Module]
) -> Any:
    kind = {kind.family: kind for kind in _KINDS[path.split(".")[0]]}[entry["family"]]
    if kind is kernels.Sum:
        members = enumerate(entry["kernels"])
        return kind(
            *(_rebuild_part(member, f"{path}.{n}", tensors, modules) for n, member in members)
        )
    own = under(path, tensors)
    if kind is kernels.Custom:
        if (module := next(modules, None)) is None:
            return kernels.Tabulated(own["edges"], own["values"])
        return kind(_restored(module, under("module", own)), edges=own["edges"])
    law = own.pop("law", None)
    part = kind(**own, **{name: value for name, value in entry.items() if name != "family"})
    if law is not None:
        part.law = torch.from_numpy(finite_array("law", law).reshape(2, -1))
    return part


def _restored(module: nn.Module, state: dict[str, Tensor]) -> nn.Module:
    try:
        module.double().load_state_dict(state)
    except RuntimeError as error:
        raise ValueError(f"its module was built differently: {error}") from None
    return module


def under(path: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Those whose names begin with ``path``, by the rest of them."""
    return {name[len(path) + 1 :]: t for name, t in tensors.items() if name.startswith(f"{path}.")}


def write(
    path: str | os.PathLike[str], description: dict[str, Any], tensors: dict[str, Tensor]
) -> None:
    for name, tensor in tensors.items():
        finite_array(name, tensor)  # or else the file would not load
    data = safetensors.torch.save(_copied(tensors), {_KEY: json.dumps(description)})
    write_whole(path, data)


def _copied(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: t.detach().cpu().contiguous().clone() for name, t in tensors.items()}


def read(
    path: str | os.PathLike[str], build: Callable[[dict[str, Any], dict[str, Tensor]], Model]
) -> Model:
    if not Path(path).is_file():
        raise ValueError(f"Cannot load {path}: there is no such file. Check the path.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {})[_KEY])
            return build(description, file.get_tensors())
    except (safetensors.SafetensorError, KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"Cannot load {path}: it is damaged, or was not written by model.save ({error!r})."
        ) from None
    except (ValueError, OSError) as error:
        raise ValueError(f"Cannot load {path}: {error}") from None
