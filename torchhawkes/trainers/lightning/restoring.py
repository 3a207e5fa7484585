"""What all our LightningModules share: their settings, and coming back from a checkpoint."""

import inspect
import os
from typing import Any, ClassVar, Self

import torch
from lightning.pytorch import LightningModule

from torchhawkes.trainers.fingerprints import Identity
from torchhawkes.trainers.lightning import checkpoints


class Restorable(LightningModule):
    """A module whose checkpoint holds all that builds it again, as plain data.

    Attributes:
        kind: Its name in a checkpoint.
        identity: Words that describe its fit. It refuses to resume from a checkpoint with others.
    """

    kind: ClassVar[str]
    model: Any

    def __init__(self) -> None:
        super().__init__()
        self.identity: Identity = {}

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = "cpu",
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """The module in a checkpoint, with its model and its settings.

        No code in the file is run, and no class that it names is imported.

        Args:
            **arguments: Any of the constructor's, in place of the saved ones. What has code of your
                own must be given: as ``model``, ``loss`` or a sequence model's ``encoder``.
        """
        checkpoint = checkpoints.read_checkpoint(checkpoint_path)
        saved, wanted = checkpoint[checkpoints.KEY], inspect.signature(cls).parameters.keys()
        try:
            if (kind := checkpoints.kind_of(checkpoint)) != cls.kind:
                raise ValueError(f"it belongs to a {kind}. Use that.")
            if "model" in wanted - arguments.keys():
                arguments["model"] = cls.saved_model(checkpoint, arguments)
            settings = {
                n: x for n, x in saved.get("module", {}).items() if n in wanted - {*arguments}
            }
            module = cls(**cls.decoded(settings), **arguments)
        except (ValueError, LookupError) as error:
            raise ValueError(f"Cannot load {checkpoint_path}: {error}") from None
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"], strict is not False)
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module

    @classmethod
    def saved_model(cls, checkpoint: dict[str, Any], arguments: dict[str, Any]) -> Any:
        """The checkpoint's model. It takes out of ``arguments`` any parts that it needs."""
        raise NotImplementedError

    @classmethod
    def decoded(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """The constructor's arguments, from some of the plain `settings`."""
        return settings

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments other than the model, as plain data."""
        return {}

    @property
    def is_fitting(self) -> bool:
        return self._trainer is not None and self._trainer.state.fn == "fit"

    def log_settings(self, **more: Any) -> None:
        """Give the loggers the hyperparameters."""
        for logger in self.trainer.loggers:
            logger.log_hyperparams({"model": self.model.describe(), **more, **self.settings()})

    def keep_best(self, folder: str | None = None) -> None:
        """After a fit that went back to an earlier epoch, write a checkpoint of that one."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = {
            "version": checkpoints.FORMAT_VERSION,
            "kind": self.kind,
            "subject": self.identity,
            "module": self.settings(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.is_fitting:
            checkpoints.require_own(checkpoint, self)
        else:
            self.identity = dict(checkpoints.checked_entry(checkpoint).get("subject", {}))


def global_seed() -> int:
    """A number for each seed of ``lightning.seed_everything``, or zero if it has set none."""
    return 1 + int(os.environ.get("PL_GLOBAL_SEED", -1))
