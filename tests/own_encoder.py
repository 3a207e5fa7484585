"""An encoder and data as a user would write them, outside the package."""

import signal
from pathlib import Path

import torch
from lightning.pytorch.callbacks import Callback

import torchhawkes as th
from torchhawkes.trainers.lightning.neural import SequenceDataModule


class Lstm(torch.nn.Module):
    def __init__(self, num_types, hidden_size=6):
        super().__init__()
        self.types = torch.nn.Embedding(num_types, 4)
        self.lstm = torch.nn.LSTM(5, hidden_size, batch_first=True)

    def forward(self, times, types, mask):
        gaps = times.diff(prepend=times[:, :1]).clamp(min=0).float()
        return self.lstm(torch.cat([self.types(types), gaps.log1p()[..., None]], 2))[0]


class Simulated(SequenceDataModule):
    def __init__(self, sequences: int = 8):
        truth = th.Hawkes(3, baseline=0.5, adjacency=0.1)
        super().__init__(*(truth.simulate(10, seed, sequences=sequences) for seed in range(3)))


class Interrupt(Callback):
    """Ends the run whose folder has this name, the first time that it trains."""

    def __init__(self, folder):
        self.folder = folder

    def on_train_epoch_start(self, trainer, module):
        mark = Path(trainer.default_root_dir, "interrupted")
        if mark.parent.name == str(self.folder) and trainer.current_epoch and not mark.exists():
            mark.touch()
            signal.raise_signal(signal.SIGINT)
