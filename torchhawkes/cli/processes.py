"""A run of a sweep that Lightning spreads over several processes.

Lightning starts those by running the whole command again, and keeps them for all later fits. So
such a run is a command of its own.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchhawkes.cli.arguments import quoted


def are_several(config: DictConfig) -> bool:
    """Whether it may start further processes. Under torchrun, they have been started."""
    trainer = config.get("trainer") or {}
    is_spread = trainer.get("devices", 1) not in (1, "1") or "ddp" in str(trainer.get("strategy"))
    return is_spread and "LOCAL_RANK" not in os.environ


def run(words: list[str], folder: Path) -> float | None:
    """``torchhawkes`` with these words. Returns the held-out score, if the run has one."""
    command = [sys.executable, "-m", "torchhawkes", *(x for x in words if not x.startswith("out="))]
    command.append(f"out={quoted(str(folder))}")
    place, last = HydraConfig.get().runtime.cwd, ""
    with subprocess.Popen(command, cwd=place, stderr=subprocess.PIPE, text=True) as process:
        try:
            for line in process.stderr or ():
                if line.startswith("error: "):
                    last = last or line.removeprefix("error: ").strip()
                else:
                    sys.stderr.write(line)
        except BaseException:
            process.terminate()
            raise
    if process.returncode:
        raise ValueError(last or f"It ended with the status {process.returncode}.")
    return json.loads((folder / "summary.json").read_bytes()).get("held_out")
