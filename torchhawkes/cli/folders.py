"""A run's folder: one owner at a time, and results that an interrupted command may write again.

The file .lock is there while a run uses the folder, and .unfinished until its results are whole.
"""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchhawkes.cli import configured
from torchhawkes.runtime import files

UNFINISHED = ".unfinished"
FORECAST = ("forecast.csv", "forecast.png", "backtest.csv")
QUAKE_FORECAST = ("map.png", "rates.dat", "catalogues.csv")
HARMLESS = ("overwrite", "report", "out", "checkpoint_every")  # keys that change no result


def owned(folder: Path) -> contextlib.AbstractContextManager[None]:
    return files.owned(
        folder / ".lock", f"Another run is using {folder}. Wait, or pass another out."
    )


@contextlib.contextmanager
def writing(
    config: DictConfig, folder: Path, names: tuple[str, ...], derived: tuple[str, ...] = ()
) -> Iterator[None]:
    """For a run that makes the files ``names``. They must be new, or left by the same command.

    When it ends, those that it has not written again go, since they describe an earlier run. So do
    the files that match the patterns in ``derived``, if the run has replaced an earlier one.
    """
    mark, paths = folder / UNFINISHED, [folder / name for name in names]
    given = HydraConfig.get().overrides.task
    words = json.dumps(sorted(x for x in given if x.lstrip("+").split("=")[0] not in HARMLESS))
    if not files.is_leader():  # the first process decides for all
        yield
        return
    if not (mark.is_file() and mark.read_bytes() == words.encode()):
        configured.require_new(config, *paths)
    for own in (folder, folder / "checkpoints"):
        files.remove_partial(own)
    before = _stamps(paths)
    earlier = before and before | _stamps([x for own in derived for x in folder.glob(own)])
    files.write_whole(mark, words.encode())
    was_marked = bool(before) and not config.overwrite
    try:
        yield
    except BaseException:
        if _stamps(paths) == before and not was_marked:
            mark.unlink()
        raise
    if _stamps(paths) != before:
        for path, _ in earlier.items() & _stamps(list(earlier)).items():
            path.unlink()
    mark.unlink()


def _stamps(paths: list[Path]) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in paths if path.exists()}
