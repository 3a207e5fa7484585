"""The record of each run in a sweep, and the table of them all."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

from torchhawkes.runtime.files import write_whole

RECORD, TABLE, BEST = "run.json", "runs.csv", "best.yaml"
REFUSED = ".refused"
RECORD_VERSION = 1
SCORES = ("held_out", "bic", "log_likelihood")
# With this, `torchhawkes fit --config-dir SWEEP --config-name best` runs the best config again.
HEADER = "defaults: [shared/command@_global_, _self_, {override hydra/job_logging: none}]\n"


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


def conclude(folder: Path) -> list[str]:
    """Write and print the table, and name the best run. Returns what went wrong in each."""
    import polars as pl

    from torchhawkes.analysis.inference.tables import write_table

    runs = sorted(folder.glob(f"*/{RECORD}"), key=lambda path: (len(path.parent.name), path))
    records = {path.parent.name: _read(path) for path in runs}
    failures = [f"Run {name}: {own['error']}" for name, own in records.items() if own.get("error")]
    for mark in sorted(folder.glob(f"*/{REFUSED}")):
        mark.unlink()
        failures.append(f"{mark.parent} holds an earlier run. Pass another out, or overwrite=true.")
    summaries = {
        name: {} if own.get("error") else _read(folder / name / "summary.json")
        for name, own in records.items()
    }
    if not any(own.get("log_likelihood") is not None for own in summaries.values()):
        return failures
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
    print("\n" + _as_text(rows))
    print(f"\n{_choose(folder, rows, summaries)} The table is {folder / TABLE}.")
    return failures


def _scores(summary: dict[str, Any]) -> dict[str, float | None]:
    value, bic = summary.get("log_likelihood"), None
    if value is not None and "degrees_of_freedom" in summary and not summary.get("imputed"):
        bic = summary["degrees_of_freedom"] * math.log(summary["num_events"]) - 2 * value
    return {"held_out": summary.get("held_out"), "bic": bic, "log_likelihood": value}


def _choose(folder: Path, rows: list[dict[str, Any]], summaries: dict[str, Any]) -> str:
    (folder / BEST).unlink(missing_ok=True)
    data = {(own["num_events"], own.get("duration")) for own in summaries.values() if own}
    key = next((key for key in SCORES[:2] if any(row[key] is not None for row in rows)), None)
    if len(data) > 1 or key is None:
        return "The runs' scores cannot be compared, so none is the best."
    best = min((row for row in rows if row[key] is not None), key=lambda row: row[key])
    lines = (folder / best["run"] / "config.yaml").read_text("utf-8").splitlines(keepends=True)
    kept = (line for line in lines if not line.startswith("out: "))
    write_whole(folder / BEST, (HEADER + "".join(kept)).encode())
    return (
        f"The lowest {key} is that of run {best['run']}, {best['settings']}. Its config is {BEST}."
    )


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
