"""The ``torchhawkes`` command."""

import functools
import importlib
import io
import os
import sys
import warnings
from typing import Any

from torchhawkes import __version__
from torchhawkes.cli.memory import within_memory
from torchhawkes.runtime import signals

COMMANDS = {
    "fit": "fit a model, with Hydra overrides: torchhawkes fit data.path=events.csv out=run",
    "inspect": "see how a file is read: torchhawkes inspect events.csv",
    "compare": "choose among the usual kernels: torchhawkes compare data.path=events.csv",
    "simulate": "draw events from a fit: torchhawkes simulate run=myfit end=1000",
    "forecast": "forecast from the observed history: torchhawkes forecast run=myfit horizon=7",
    "report": "judge a fit, on its own data or new: torchhawkes report run=myfit",
    "convert": "make a store of a large file: torchhawkes convert data.path=big.csv out=big",
    "curves": "plot an experiment's errors against its size: torchhawkes curves experiment=gauss1d",
    "doctor": "check and time every op on your GPU, for a bug report: torchhawkes doctor",
    "lightning": "fit, validate, test or predict by LightningCLI: torchhawkes lightning fit --help",
}
USAGE = "\n".join(
    [
        "usage: torchhawkes COMMAND [--help] ...\n",
        *(f"  {name:<11}{summary}" for name, summary in COMMANDS.items()),
    ]
)


def main(arguments: list[str] | None = None) -> int:
    """Run a command. A user's mistake ends in one line on stderr and status 1."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"torchhawkes {__version__}" if command == "--version" else USAGE)
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # type names can be any text
    try:
        if command not in COMMANDS:
            raise ValueError(f"{command!r} is not a command. Use one of {', '.join(COMMANDS)}.")
        with warnings.catch_warnings(), signals.raising(), within_memory():
            warnings.showwarning = functools.partial(_show_warning, set())
            warnings.filterwarnings("ignore", ".*register_new_resolver")  # by an older Hydra
            importlib.import_module(f"{__name__}.commands.{command}").main(rest)
    except (ValueError, OSError) as error:
        if os.environ.get("TORCHHAWKES_TRACEBACK"):
            raise
        print(f"error: {_one_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except signals.Terminated:
        print("terminated", file=sys.stderr)
        return 143
    except MemoryError:
        print(
            "error: Memory ran out. Ask for less, or convert the data to a store.", file=sys.stderr
        )
        return 1
    return 0


def _show_warning(shown: set[str], message: Warning | str, *where: Any, **more: Any) -> None:
    if (line := _one_line(message)) not in shown:
        print(f"warning: {line}", file=sys.stderr)
    if getattr(message, "comes_with_each_batch", False):
        shown.add(line)


def _one_line(message: object) -> str:
    return " ".join(str(message).split())
