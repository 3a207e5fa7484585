"""The device that the key ``device`` asks for."""

import os
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchhawkes.core.checks import require_float64
from torchhawkes.models import Hawkes
from torchhawkes.ops import backend_name

# In events of one type under one exponential. A CPU fits so many in about a second, which is also
# what it takes to start CUDA.
LEAST_WORK = 1e7
BYTES_PER_EVENT = 256  # that a fit may need on a GPU


def chosen(config: DictConfig) -> torch.device:
    """The device that was named. With ``auto`` that is the CPU, and Lightning may move a model."""
    return named("cpu" if config.device == "auto" else config.device)


def for_a_fit(config: DictConfig, model: Hawkes, data: Any, trainer: Any) -> torch.device:
    """As `chosen`, but ``auto`` takes a GPU for a fit that is large, and that it can hold."""
    is_counted = data.is_binned or (data.is_coarse and data.resolution is None)
    if config.device != "auto" or not trainer.gains_from_gpu or is_counted:
        return chosen(config)
    work = len(data) * model.kernel.components * (1 + model.num_types / 10)
    work *= (1 if model.kernel.offers("decays") else 10) * (1 if model.space is None else 10)
    if work < LEAST_WORK or torch.cuda.device_count() <= int(os.environ.get("LOCAL_RANK", 0)):
        return named("cpu")
    device = named("cuda")
    has_room = not data.is_in_memory or (
        len(data) * BYTES_PER_EVENT <= torch.cuda.mem_get_info(device)[0]
    )
    return device if has_room and backend_name(device) == "triton" else named("cpu")


def named(given: str) -> torch.device:
    """Under torchrun, ``cuda`` means each process's own."""
    name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if given == "cuda" else given
    require_float64(name)
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, TypeError) as error:
        reason = str(error).splitlines()[0][:100]
        raise ValueError(f"device={given} cannot be used ({reason}). Pass cpu.") from None


def for_lightning(config: DictConfig, options: dict[str, Any]) -> dict[str, Any]:
    """The ``options`` for Lightning, with the accelerator that ``device`` asks for."""
    if config.device == "auto":
        return options
    wanted, own = chosen(config).type, options.get("accelerator", "auto")
    if own == "auto":
        return options | {"accelerator": wanted}
    # A config that release 0.1 saved says device=cpu, whatever Lightning ran on.
    is_given = any(word.startswith("device=") for word in HydraConfig.get().overrides.task)
    if is_given and {"gpu": "cuda"}.get(own, own) != wanted:
        raise ValueError(
            f"device={config.device} and trainer.accelerator={own} disagree. Give one."
        )
    return options
