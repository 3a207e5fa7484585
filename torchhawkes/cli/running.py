"""On which part of the data a fit runs, and where it keeps its checkpoint."""

import os
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

import torchhawkes as th
from torchhawkes.cli import inputs

STATE = "state.safetensors"


def share(config: DictConfig, observed: Any, trainer: Any) -> tuple[Any, dict[str, Any]]:
    """What this process passes to `fit`, and what the summary must say of that."""
    workers, is_own = int(os.environ.get("WORLD_SIZE", 1)), "{rank}" in str(config.data.path)
    is_admm = isinstance(trainer, th.trainers.ADMM)
    if is_own and not is_admm:
        raise ValueError("A file for each {rank} needs trainer=admm. Or name one file for all.")
    if workers > 1 and not (is_admm or isinstance(trainer, th.trainers.Lightning)):
        raise ValueError(
            f"{workers} processes were started, and this trainer uses one. Use trainer=admm, or "
            "trainer=lightning."
        )
    if workers == 1 or not is_admm or isinstance(observed, th.Counts):
        return observed, {}
    if is_own:
        return observed, {"shard": inputs.rank()}
    return th.Store.of(observed).shard(inputs.rank(), workers), {}


def checkpoint(config: DictConfig, folder: Path, trainer: Any) -> "th.Checkpoint | None":
    """The same command resumes from it, unless it is told to overwrite."""
    if config.checkpoint_every is None:
        return None
    path = folder / "checkpoints" / STATE
    if isinstance(trainer, th.trainers.Lightning):
        is_own = trainer.resume or trainer.options.get("enable_checkpointing") is False
        if is_own or "default_root_dir" in trainer.options:
            return None
        path = path.with_name("last.ckpt")
    if config.overwrite and not _is_restart():
        for own in _files(path):
            own.unlink(missing_ok=True)
    return th.Checkpoint(path, config.checkpoint_every)


def finish(kept: "th.Checkpoint | None") -> None:
    """The results are saved, so the state is of no more use. Lightning's stays, for ``resume``."""
    from torchhawkes.cli.results import is_first_rank

    if kept is not None and (path := Path(kept.path)).name == STATE and is_first_rank():
        for own in path.parent.glob(f"*{STATE}*"):
            own.unlink(missing_ok=True)
        if path.parent.is_dir() and not any(path.parent.iterdir()):
            path.parent.rmdir()


def _files(path: Path) -> list[Path]:
    return [path, path.with_name(f"{path.name}.{inputs.rank()}")]


def _is_restart() -> bool:
    counts = ("TORCHELASTIC_RESTART_COUNT", "SLURM_RESTART_COUNT")
    return any(os.environ.get(name, "0") != "0" for name in counts)
