"""The model file: safetensors, with parameters in natural units and a JSON description.

The format: safetensors. Each part's tensors lie under `kernel.`, `baseline.`, `adjacency.`,
`impact.`, `space.`, `counting.`, `recovery.` and `detection.`, in natural units, and the weights of
a module that supplies one under `supplied.`. The members of a sum or a product are numbered under
it. The metadata key `torchhawkes` holds JSON: the version, type names, unit, origin, link, longest
lag, each part's family and settings, and which values are still unset. A part of your own also has
the name of its class there, and its `state_dict()` under `state.`.

Version 5 has no longest lag, products, hidden levels, recovery, detection, categories or smooth
links. Version 4 has no polygon, learned background, law of magnitudes or law of counts, and no part
for cascades, R(t), states or basis kernels. Version 3 has built-in parts only, version 2 has a
dense adjacency only, and version 1 only a kernel and a constant baseline besides.
"""

import json
import os
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import torch
from torch import Tensor, nn

from torchhawkes import kernels
from torchhawkes.core.checks import finite_array
from torchhawkes.core.parameters import Supplied, quantities
from torchhawkes.core.parts import DEFINED, Part
from torchhawkes.models import baselines, counting, marks, recovery, space
from torchhawkes.models.adjacency import Adjacency
from torchhawkes.models.composition import Composition
from torchhawkes.runtime.files import require_version, write_whole
from torchhawkes.runtime.packing import is_plain, pack, require_intact, unpack, with_checksum

FORMAT_VERSION = 6
_KEY = "torchhawkes"

_MODULE = {"module": True}  # stands for a torch module among the arguments

KINDS: dict[str, Any] = {
    "kernel": kernels.Kernel,
    "baseline": baselines.Baseline,
    "adjacency": Adjacency,
    "impact": marks.Impact,
    "space": (space.Space, space.Smoothed, space.Covariates),
    "counting": counting.Counting,
    "recovery": recovery.Recovery,
    "detection": marks.Detection,
}

Model = TypeVar("Model", bound=Composition)


def describe(model: Composition) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """``model`` as plain data and tensors, from which `rebuild` makes it again."""
    model.assemble()
    parts = {name: part for name in KINDS if (part := getattr(model, name)) is not None}
    tensors = {"precision": model.baseline.rate.new_zeros(1)}
    supplied = {
        n.rpartition(".")[0]: x for n, x in model.named_modules() if isinstance(x, Supplied)
    }
    for name, part in supplied.items():
        tensors |= part.module.state_dict(prefix=f"supplied.{name}.")
    for path, own in _foreign(model).items():  # which may hold more than its arguments
        tensors |= own.state_dict(prefix=f"state.{path}.")
    description = {
        "version": FORMAT_VERSION,
        "model": "hawkes",
        "type_names": model.type_names,
        "unit": model.unit,
        "origin": model.origin and model.origin.isoformat(),
        "link": model.link,
        "longest_lag": model.longest_lag,
        **{name: _describe_part(part, name, tensors) for name, part in parts.items()},
        "supplied": list(supplied),
        "unset": [name for name, part in quantities(model).items() if not part.is_set],
    }
    return description, _copied(tensors)


def _describe_part(part: Any, path: str, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """A part's family and plain arguments. Its other arguments go into ``tensors``."""
    kind, own = KINDS[path.split(".")[0]], type(part)
    entry: dict[str, Any] = {"family": own.family}
    plain = entry if part.is_built_in else {}
    for name, value in part.arguments().items():
        if isinstance(value, kind):
            entry[name] = _describe_part(value, f"{path}.{name}", tensors)
        elif isinstance(value, list | nn.ModuleList) and value and isinstance(value[0], kind):
            entry[name] = [_describe_part(x, f"{path}.{n}", tensors) for n, x in enumerate(value)]
        elif isinstance(value, nn.Module):
            entry[name] = _MODULE
            tensors |= value.state_dict(prefix=f"{path}.{name}.")
        elif torch.is_tensor(value):
            tensors[f"{path}.{name}"] = value
        elif is_plain(value):
            plain[name] = tuple(value) if isinstance(value, tuple) else value  # with no class
        else:
            raise ValueError(
                f"{own.__name__}'s {name} is a {type(value).__name__}, and a model file holds no "
                "code. Save model.state_dict() instead."
            )
    if not part.is_built_in:
        entry["class"] = f"{own.__module__}.{own.__qualname__}"
        tensors[f"{path}.$plain"] = torch.frombuffer(bytearray(pack(plain)), dtype=torch.uint8)
    return entry


def rebuild(
    build: Callable[..., Model],
    description: dict[str, Any],
    tensors: dict[str, Tensor],
    modules: list[nn.Module] | None = None,
) -> Model:
    """The inverse of `describe`. The constructors check every value."""
    require_version(description["version"], FORMAT_VERSION)
    # Earlier versions lack some of these, and have only the parts that they stand for.
    plain = {"baseline": {"family": "constant"}, "adjacency": {"family": "dense"}}
    description = {**plain, "link": None, "origin": None, **description}
    supply, values = iter(modules or []), dict[str, Any](tensors)
    parts = {"kernel": _rebuild_part(description["kernel"], "kernel", tensors, supply)}
    for name in description.get("supplied", ()):
        key = "adjacency.values" if name == "adjacency" else f"{name}.rate"
        if (module := next(supply, None)) is not None:
            values[key] = _restored(module, under(f"supplied.{name}", tensors))
    for name in list(KINDS)[1:]:
        if name in description:
            parts[name] = _rebuild_part(description[name], name, values, supply)
    if next(supply, None) is not None:
        raise ValueError("it has fewer modules of your own than were given. Pass one for each.")
    names, origin = list(description["type_names"]), description["origin"]
    model = build(len(names), link=description["link"], **parts)
    model.type_names, model.unit = names, description["unit"]
    model.longest_lag = description.get("longest_lag")
    model.origin = origin and datetime.fromisoformat(origin)
    for name, part in quantities(model).items():
        part.is_set.fill_(name not in description["unset"])
    for path, own in _foreign(model).items():
        _restored(own, under(f"state.{path}", tensors))
    return model.to(tensors["precision" if description["version"] > 3 else "baseline.rate"].dtype)


def _rebuild_part(
    entry: dict[str, Any], path: str, tensors: dict[str, Tensor], modules: Iterator[nn.Module]
) -> Any:
    kind = _class_of(entry, KINDS[path.split(".")[0]])
    arguments: dict[str, Any] = {n: x for n, x in under(path, tensors).items() if "." not in n}
    if "class" in entry:
        arguments |= unpack(arguments.pop("$plain").numpy().tobytes())
    elif entry["family"] == "custom":  # before version 4, its module is not listed
        entry = {**entry, "module": _MODULE}
    for name, value in entry.items():
        if value == _MODULE:
            if (module := next(modules, None)) is not None:
                arguments[name] = _restored(module, under(f"{path}.{name}", tensors))
            elif "class" in entry:
                raise ValueError(f"{kind.__name__}'s {name} is a module. Pass one as modules.")
        elif isinstance(value, dict):
            arguments[name] = _rebuild_part(value, f"{path}.{name}", tensors, modules)
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            members = enumerate(value)
            arguments[name] = [
                _rebuild_part(x, f"{path}.{n}", tensors, modules) for n, x in members
            ]
        elif name not in ("family", "class"):
            arguments[name] = value
    return kind.rebuild(arguments)


def _class_of(entry: dict[str, Any], kind: Any) -> type[Part]:
    """Among the classes that are defined already. Nothing that a file names is imported."""
    known = {name: own for name, own in DEFINED.items() if issubclass(own, kind)}
    if "class" not in entry:
        built_in = {vars(own).get("family"): own for own in known.values() if own.is_built_in}
        return built_in[entry["family"]]
    # A class that a script has saved is known by another module's name when it is imported.
    name, own = str(entry["class"]), [x for x in known.values() if not x.is_built_in]
    alike = [x for x in own if x.__name__ == name.rpartition(".")[2]]
    if found := known.get(name, alike[0] if len(alike) == 1 else None):
        return found
    raise ValueError(
        f"it holds the class {name[:200]!r}, which is not defined here, and loading imports "
        "nothing. Import its module first, or on the command line pass imports=[module]."
    )


def _foreign(model: nn.Module) -> dict[str, Part]:
    """The parts whose classes are a user's own."""
    return {n: x for n, x in model.named_modules() if isinstance(x, Part) and not x.is_built_in}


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
    write_whole(path, with_checksum(_KEY, json.dumps(description), _copied(tensors)))


def _copied(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: t.detach().cpu().contiguous().clone() for name, t in tensors.items()}


def read(
    path: str | os.PathLike[str], build: Callable[[dict[str, Any], dict[str, Tensor]], Any]
) -> Any:
    if not Path(path).is_file():
        raise ValueError(f"Cannot load {path}: there is no such file. Check the path.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, tensors = file.metadata() or {}, file.get_tensors()
            require_intact(metadata, _KEY, tensors)
            return build(json.loads(metadata[_KEY]), tensors)
    except (safetensors.SafetensorError, KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"Cannot load {path}: it is damaged, or was not written by model.save ({error!r})."
        ) from None
    except (ValueError, OSError) as error:
        raise ValueError(f"Cannot load {path}: {error}") from None
