"""The record of each run in a sweep, and the table of them all."""

import json
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from torchhawkes.runtime.files import write_whole

RECORD, TABLE, BEST = "run.json", "runs.csv", "best.yaml"
REFUSED = ".refused"
RECORD_VERSION = 1
# With this, `torchhawkes fit --config-dir SWEEP --config-name best` runs the best config again.
HEADER = "defaults: [shared/command@_global_, _self_, {override hydra/job_logging: none}]\n"


class Sweep(NamedTuple):
    folder: Path
    is_search: bool  # whether the scores steer it


class Record(NamedTuple):
    folder: Path
    overrides: list[str]

    def write(self, error: str | None, score: float | None = None) -> None:
        entry = {"version": RECORD_VERSION, "overrides": self.overrides, "error": error}
        write_whole(self.folder / RECORD, json.dumps(entry | {"score": score}, indent=2).encode())

    def finished(self) -> float | None:
        """The score of a run that has succeeded here, so that a sweep can be resumed.

        If that was another run, it stays as it is, and this one is refused.
        """
        entry = _read(self.folder / RECORD)
        if not entry or entry.get("error") is not None:
            return None
        if entry.get("overrides") != self.overrides:
            (self.folder / REFUSED).touch()
            return math.inf
        return math.inf if entry["score"] is None else float(entry["score"])


def conclude(sweep: Sweep) -> list[str]:
    """Write and print the table, and name the best run. Returns what went wrong in each."""
    import polars as pl

    from torchhawkes.analysis.inference.tables import write_table

    folder = sweep.folder
    names = (path.parent.relative_to(folder).as_posix() for path in folder.glob(f"*/**/{RECORD}"))
    ordered = sorted(names, key=lambda name: [(len(own), own) for own in name.split("/")])
    records = {name: _read(folder / name / RECORD) for name in ordered}
    failures = [f"Run {name}: {own['error']}" for name, own in records.items() if own.get("error")]
    for mark in sorted(folder.glob(f"*/**/{REFUSED}")):
        mark.unlink()
        failures.append(f"{mark.parent} holds an earlier run. Pass another out, or overwrite=true.")
    summaries = {
        name: {} if own.get("error") else _read(folder / name / "summary.json")
        for name, own in records.items()
    }
    if not any("converged" in own for own in summaries.values()):  # no run has fitted a model
        return failures + _without_a_best(sweep, "No run has a score.") * sweep.is_search
    lists = [own.get("overrides", []) for own in records.values()]
    shared = set(lists[0]).intersection(*lists)
    rows = [
        {
            "run": name,
            "settings": " ".join(word for word in words if word not in shared),
            **_scores(summaries[name]),
            "converged": summaries[name].get("converged"),
            "error": records[name].get("error"),
        }
        for name, words in zip(records, lists, strict=True)
    ]
    write_table(pl.DataFrame(rows, infer_schema_length=None), folder / TABLE)
    print(f"\n{_as_text(rows)}\n\nThe table is {folder / TABLE}.")
    return failures + _choose(sweep, rows, summaries)


def _scores(summary: dict[str, Any]) -> dict[str, float | None]:
    value, bic = summary.get("log_likelihood"), None
    is_counted = "degrees_of_freedom" in summary and "num_conversions" not in summary
    if value is not None and is_counted and not summary.get("imputed"):
        bic = summary["degrees_of_freedom"] * math.log(summary["num_events"]) - 2 * value
    return {"held_out": summary.get("held_out"), "bic": bic, "log_likelihood": value}


def _choose(sweep: Sweep, rows: list[dict[str, Any]], summaries: dict[str, Any]) -> list[str]:
    """Runs that differ only in their seeds count as one, by their mean. Returns any failure."""
    (sweep.folder / BEST).unlink(missing_ok=True)
    is_held_out = sweep.is_search or any(row["held_out"] is not None for row in rows)
    key, groups = "held_out" if is_held_out else "bic", dict[str, list[dict[str, Any]]]()
    for row in rows:
        groups.setdefault(re.sub(r"(^| )\+*seed=\S+", "", row["settings"]).strip(), []).append(row)
    means = {
        name: sum(row[key] for row in own) / len(own)
        for name, own in groups.items()
        if all(row[key] is not None and math.isfinite(row[key]) for row in own)
    }
    if not means:
        why = "Every run finds some held-out event impossible, or has failed."
        if all(row[key] is None for row in rows):
            why = "These runs have no score that compares. Pass held_out=0.2."
        return _without_a_best(sweep, why)
    scored = {frozenset(_scored(summaries[row["run"]], key) for row in groups[x]) for x in means}
    if len(scored) > 1 or any(row[key] is None and not row["error"] for row in rows):
        print(why := "The runs score different data, so none is the best.")
        return _without_a_best(sweep, why) * sweep.is_search
    name = min(means, key=means.__getitem__)
    best, runs = groups[name][0]["run"], ", ".join(row["run"] for row in groups[name])
    lines = (sweep.folder / best / "config.yaml").read_text("utf-8").splitlines(keepends=True)
    kept = (line for line in lines if not line.startswith("out: "))
    write_whole(sweep.folder / BEST, (HEADER + "".join(kept)).encode())
    which = f"that of run {runs}" if runs == best else f"the mean of runs {runs}"
    which += f", {name}" * bool(name)
    print(f"The lowest {key} is {which}: {means[name]:.8g}. Its config is {BEST}.")
    return []


def _scored(summary: dict[str, Any], key: str) -> Any:
    return summary.get(f"{key}_of") or (summary["num_events"], summary.get("duration"))


def _without_a_best(sweep: Sweep, why: str) -> list[str]:
    (sweep.folder / "optimization_results.yaml").unlink(missing_ok=True)  # which would name one
    return [f"The sweep has no finite objective. {why}"]


def _as_text(rows: list[dict[str, Any]]) -> str:
    from torchhawkes.analysis.inference.tables import aligned

    def cell(name: str, value: Any) -> str:
        if name == "error":
            return "failed" * bool(value)
        return "" if value is None else f"{value:.8g}" if isinstance(value, float) else str(value)

    names = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    return aligned([names, *([cell(name, row[name]) for name in names] for row in rows)])


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
