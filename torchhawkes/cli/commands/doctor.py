"""``torchhawkes doctor``."""

import os

from torchhawkes.cli.arguments import key_values

USAGE = """usage: torchhawkes doctor [device=auto] [events=100000]

Compares every op with the reference on your device, times it, and prints a report for a bug.

  device  cpu, cuda or cuda:1. By default a GPU if there is one.
  events  How many events each op is timed on. 0 times nothing."""
MOST_EVENTS = 10_000_000


def main(arguments: list[str]) -> None:
    if {"-h", "--help"} & set(arguments):
        print(USAGE)
        return
    is_interpreted = os.environ.get("TRITON_INTERPRET") == "1"  # whose times would say nothing
    keys = key_values(arguments, device="auto", events="0" if is_interpreted else "100000")
    import torch

    from torchhawkes.analysis.inference.tables import aligned
    from torchhawkes.cli import devices, doctor
    from torchhawkes.cli.doctor.examining import CHECKED_EVENTS

    count = _count(keys["events"], CHECKED_EVENTS)
    found = "cuda" if torch.cuda.is_available() else "cpu"
    device = devices.named(found if keys["device"] == "auto" else keys["device"])
    print(*doctor.setting(device), sep="\n", end="\n\n", flush=True)
    findings = doctor.examine(device, count)

    rows = [["op", "error: float64", "float32", *["ms: float64", "float32"] * bool(count), ""]]
    for name, errors, seconds, fault in findings:
        cells = [*(f"{error:.0e}" for error in errors), "", ""][:2]
        cells += [*(f"{1e3 * own:.2f}" for own in seconds), "", ""][: 2 * bool(count)]
        rows.append([name, *cells, f"FAILED: {fault[:300]}" if fault else "ok"])
    print(aligned(rows))
    print(f"\nTimes are for {count:,} events, with gradients." if count else "\nNothing was timed.")
    if failed := sum(bool(finding.fault) for finding in findings):
        raise ValueError(
            f"{failed} of {len(findings)} checks failed. Please report the lines above. Until that "
            "is mended, set TORCHHAWKES_BACKEND=cpu."
        )
    print("Every op agrees with the reference.")


def _count(text: str, least: int) -> int:
    try:
        count = float(text)
    except ValueError:
        count = -1
    if count and not least <= count <= MOST_EVENTS:
        raise ValueError(f"events={text} must be 0, or a number from {least} to {MOST_EVENTS:,}.")
    return int(count)
