"""What a fit leaves behind: files in its folder, and a few lines on the screen."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchhawkes.analysis import edge_list, group_table, metrics, write_table
from torchhawkes.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.kernels import RKHS, Parametric
from torchhawkes.models import Hawkes
from torchhawkes.models.adjacency import Community, Dense
from torchhawkes.models.storage import write_whole
from torchhawkes.parameters import quantities
from torchhawkes.trainers import FitResult

MODEL = "model.safetensors"
SUMMARY_VERSION = 1
MAX_LISTED = 12  # entries of one parameter on the screen
MAX_TYPES_IN_SUMMARY = 100
MAX_EDGES = 1_000_000  # in edges.csv, unless that leaves a source fewer than ten


@torch.no_grad()
def report(
    result: FitResult,
    events: Events,
    truth: Hawkes | None,
    folder: Path,
    config: str | None = None,
    l1_window: float | None = None,
) -> None:
    """Save the model, its summary and its config in ``folder``, and print the estimates."""
    group = torch.distributed
    if group.is_available() and group.is_initialized() and group.get_rank() > 0:
        return
    model = result.model
    summary = summarise(result, events)
    if truth is not None and isinstance(truth.adjacency, Community):
        summary["against_truth"] = _network_measures(model, truth, events)
    if truth is not None and l1_window is not None:
        summary["against_truth"] = {"l1_error": metrics.l1_error(model, truth, l1_window)}
    save(model, summary, folder, config)
    write_table(edge_list(model, top=max(10, MAX_EDGES // model.num_types)), folder / "edges.csv")
    if isinstance(model.adjacency, Community):
        write_table(group_table(model), folder / "groups.csv")
    unit = f" {events.unit}s" if events.unit else ""
    print(f"\n{events.num_scored:,} events over {events.duration:.6g}{unit}. {result.message}")
    score = -np.inf if summary["log_likelihood"] is None else summary["log_likelihood"]
    of = " of imputed times" * summary["imputed"]
    print(f"log-likelihood{of} {score:.3f}, spectral radius {summary['spectral_radius']:.4f}\n")
    print(table(model, truth))
    for name, value in summary.get("against_truth", {}).items():
        print(f"{name.replace('_', ' '):<34}{value:>10.4f}")
    print(f"\nSaved in {folder}")


def save(model: Any, summary: dict[str, Any], folder: Path, config: str | None) -> None:
    model.save(folder / MODEL)
    write_whole(folder / "summary.json", json.dumps(summary, indent=2).encode())
    if config is not None:
        write_whole(folder / "config.yaml", config.encode())


def summarise(result: FitResult, events: Events) -> dict[str, Any]:
    model = result.model
    listed = _values(model) if model.num_types <= MAX_TYPES_IN_SUMMARY else {}
    log_likelihood = model.log_likelihood(events).item()  # inhibition can make it minus infinity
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
        "log_likelihood": log_likelihood if np.isfinite(log_likelihood) else None,
        "spectral_radius": model.spectral_radius(),
        "imputed": bool(result.imputed),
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
        if name.startswith("adjacency") and name != "adjacency.values":
            continue  # edges.csv and groups.csv show these
        if name == "adjacency.values" and isinstance(model.kernel, RKHS):  # shown by pair
            values = values.sum(-1, keepdims=True)
            true |= {name: true[name].sum(-1, keepdims=True)} if name in true else {}
        comparable = name in true and true[name].shape == values.shape
        for place in np.sort(np.argsort(-np.abs(values), axis=None)[:MAX_LISTED]):
            index = np.unravel_index(place, values.shape)
            label = name + _label(name, index, values.shape, names)
            beside = f"{true[name][index]:.5g}" if comparable else ""
            rows.append((label, f"{values[index]:.5g}", beside))
        if values.size > MAX_LISTED:
            rows.append((f"  and {values.size - MAX_LISTED} smaller", "", ""))
    width = max(len(row[0]) for row in rows)
    return "\n".join(f"{a:<{width}}  {b:>10}  {c:>10}".rstrip() for a, b, c in rows)


def _network_measures(model: Hawkes, truth: Hawkes, events: Events) -> dict[str, float]:
    """The thesis's. The held-out events are a new simulation of the same length."""
    fresh = truth.simulate(events.end, seed=2**32, sequences=events.num_sequences)
    matrices = (each.branching_matrix() for each in (model, truth))
    measures = {
        "predictive_likelihood": metrics.predictive_likelihood(model, fresh),
        "predictive_likelihood_of_truth": metrics.predictive_likelihood(truth, fresh),
        "relative_error": metrics.relative_error(model, truth),
        "rank_correlation": metrics.rank_correlation(*matrices),
    }
    if isinstance(own := model.adjacency, Community) and isinstance(
        true := truth.adjacency, Community
    ):
        measures["nmi"] = metrics.nmi(own.labels, true.labels)
        measures["celebrity_rank_correlation"] = metrics.rank_correlation(
            own.celebrity, true.celebrity
        )
    return measures


def _values(model: Hawkes) -> dict[str, Any]:
    """Every named parameter, as the model uses it."""
    values = {name: part() for name, part in quantities(model).items()}
    if model.surface is not None:  # whose own quantities are neutral
        values = {n: x for n, x in values.items() if not n.startswith(("impact", "space"))}
    for path, member in model.named_modules():
        if isinstance(member, Parametric):
            values.update(
                zip((f"{path}.{n}" for n in member.quantities), member.shape, strict=True)
            )
    first = {"baseline.rate": model.baseline.rate}
    if isinstance(model.adjacency, Dense) or model.num_types <= MAX_TYPES_IN_SUMMARY:
        first["adjacency.values"] = model.adjacency.values
    return {name: as_numpy(value) for name, value in {**first, **values, **first}.items()}


def _label(name: str, index: tuple[Any, ...], shape: tuple[int, ...], names: list[str]) -> str:
    words = []
    if name == "baseline.rate":
        words += [f"level {level}" for level in index[:-1]] + [names[index[-1]]] * (len(names) > 1)
    elif name == "baseline.coefficients":
        words += [names[index[0]]] * (len(names) > 1) + [f"covariate {index[1]}"] * (shape[1] > 1)
    elif shape:
        if len(names) > 1 and len(shape) == 3:
            words.append(f"{names[index[1]]} -> {names[index[0]]}")
        words += [f"component {index[-1]}"] * (shape[-1] > 1)
    return f" [{', '.join(words)}]" if words else ""
