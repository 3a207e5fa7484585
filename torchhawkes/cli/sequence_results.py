"""What the training of a neural model leaves behind, under either command line."""

from pathlib import Path
from typing import Any

import torchhawkes as th
from torchhawkes.cli import results, splits


def report(
    module: Any,
    data: Any,
    truth: th.Hawkes | None,
    folder: Path,
    config: str | None = None,
    page: bool = True,
) -> dict[str, Any]:
    """Save the model of a `SequenceModule`, print its scores, and return its summary."""
    model, message = module.model, ""
    if module.history:
        message = f"Kept epoch {module.best_epoch:g} of {module.epochs[-1]:g}."
        message += " The dev split was still gaining. Raise max_epochs." * (not module.converged)
    held = {name: data.splits[name] for name in ("dev", "test") if name in data.splits}
    scores = {name: model.evaluate(events) for name, events in held.items()}
    summary = {
        "version": results.SUMMARY_VERSION,
        "num_events": len(data.splits["train"]),
        "num_types": data.num_types,
        "type_names": data.type_names,
        "converged": module.converged,
        "message": message,
        "device": str(module.trainer.strategy.root_device),
        **scores,
        **(_objective(model, held["dev"], scores["dev"]) if "dev" in held else {}),
    }
    results.save(model, summary, folder, config)
    print(f"\n{summary['num_events']:,} training events. {message}")
    print(f"It ran on {summary['device']}.\n")
    rows = {key: [own[key] for own in scores.values()] for own in scores.values() for key in own}
    if truth is not None:
        rows["the truth, per event"] = [-th.losses.NLL()(truth, x).item() for x in held.values()]
    print(f"{'':<26}" + "".join(f"{name:>10}" for name in scores))
    for measure, values in rows.items():
        print(f"{measure:<26}" + "".join(f"{value:>10.4f}" for value in values))
    if page and "test" in held:
        notes = [results.HELD_OUT]
        notes += ["The dev split was still gaining when the training ended."] * (
            not module.converged
        )
        judged = th.report(
            model, held["test"], folder / results.REPORT, notes=notes, overwrite=True
        )
        print("", judged, sep="\n")
    return summary


def _objective(model: Any, dev: th.Events, scores: dict[str, float]) -> dict[str, Any]:
    head = model.head
    outcome = ("ticks" if head.resolution else "times") + f" and {head.marks} marks" * bool(
        head.marks
    )
    scored = splits.after_first(dev) if model.skip_first else dev
    return splits.objective(-scores["log_likelihood_per_event"], scored, outcome)
