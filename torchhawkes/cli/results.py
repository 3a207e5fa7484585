"""What a fit leaves behind: files in its folder, and a few lines on the screen."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchhawkes.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.models import Hawkes
from torchhawkes.models.storage import write_whole
from torchhawkes.trainers import FitResult

MODEL = "model.safetensors"
SUMMARY_VERSION = 1
MAX_LISTED = 12  # entries of one parameter on the screen
MAX_TYPES_IN_SUMMARY = 100


@torch.no_grad()
def report(
    result: FitResult, events: Events, truth: Hawkes | None, folder: Path, config: str | None = None
) -> None:
    """Save the model, its summary and its config in ``folder``, and print the estimates."""
    group = torch.distributed
    if group.is_available() and group.is_initialized() and group.get_rank() > 0:
        return
    model = result.model
    model.save(folder / MODEL)
    summary = summarise(result, events)
    write_whole(folder / "summary.json", json.dumps(summary, indent=2).encode())
    if config is not None:
        write_whole(folder / "config.yaml", config.encode())
    unit = f" {events.unit}s" if events.unit else ""
    print(f"\n{events.num_scored:,} events over {events.duration:.6g}{unit}. {result.message}")
    print(
        f"log-likelihood {summary['log_likelihood']:.3f}, "
        f"spectral radius {summary['spectral_radius']:.4f}\n"
    )
    print(table(model, truth))
    print(f"\nSaved in {folder}")


def summarise(result: FitResult, events: Events) -> dict[str, Any]:
    model = result.model
    listed = _values(model) if model.num_types <= MAX_TYPES_IN_SUMMARY else {}
    return {
        "version": SUMMARY_VERSION,
        "num_events": events.num_scored,
        "num_types": events.num_types,
        "num_sequences": events.num_sequences,
        "type_names": events.type_names,
        "duration": events.duration,
        "unit": events.unit,
        "origin": events.origin and events.origin.isoformat(),
        "kernel": model.kernel.family,
        "log_likelihood": model.log_likelihood(events).item(),
        "spectral_radius": model.spectral_radius(),
        "converged": result.converged,
        "message": result.message,
        "parameters": {name: values.tolist() for name, values in listed.items()},
    }


def table(model: Hawkes, truth: Hawkes | None) -> str:
    """The estimates, beside the truth where it has the same parameters."""
    true = {} if truth is None else _values(truth)
    names = [name if name.isprintable() else repr(name) for name in model.type_names]
    rows = [("parameter", "estimate", "truth" if true else "")]
    for name, values in _values(model).items():
        comparable = name in true and true[name].shape == values.shape
        largest = np.sort(np.argsort(-values, axis=None)[:MAX_LISTED])
        for index in zip(*np.unravel_index(largest, values.shape), strict=True):
            label = name + _label(name, index, values.shape, names)
            beside = f"{true[name][index]:.5g}" if comparable else ""
            rows.append((label, f"{values[index]:.5g}", beside))
        if values.size > MAX_LISTED:
            rows.append((f"  and {values.size - MAX_LISTED} smaller", "", ""))
    width = max(len(row[0]) for row in rows)
    return "\n".join(f"{a:<{width}}  {b:>10}  {c:>10}".rstrip() for a, b, c in rows)


def _values(model: Hawkes) -> dict[str, Any]:
    return {
        "baseline.rate": as_numpy(model.baseline.rate),
        "adjacency.values": as_numpy(model.adjacency.values),
        **{f"kernel.{n}": as_numpy(getattr(model.kernel, n)) for n in model.kernel.quantities},
    }


def _label(name: str, index: tuple[Any, ...], shape: tuple[int, ...], names: list[str]) -> str:
    words = []
    if len(names) > 1 and name == "baseline.rate":
        words.append(names[index[0]])
    if len(names) > 1 and len(shape) == 3:
        words.append(f"{names[index[1]]} -> {names[index[0]]}")
    if name != "baseline.rate" and shape[-1] > 1:
        words.append(f"component {index[-1]}")
    return f" [{', '.join(words)}]" if words else ""
