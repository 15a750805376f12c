"""Checkpoints that survive a kill or a full disk."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchcps.formats.files import moved, write_atomically, writing


class AtomicCheckpointIO(TorchCheckpointIO):
    """A Trainer plugin that puts a checkpoint on the disk whole or not at all.

    The checkpoint of a search or a quench also loads on a machine without a GPU. The plugin takes
    no arguments.

    Example:
        >>> from lightning.pytorch import Trainer
        >>> trainer = Trainer(plugins=[tc.AtomicCheckpointIO()], devices=1, logger=False)
        >>> type(trainer.strategy.checkpoint_io).__name__
        'AtomicCheckpointIO'
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        """Write a checkpoint beside its place, and then rename it.

        Args:
            checkpoint: what the Trainer has gathered.
            path: a local file. Its folder is made if needed.
            storage_options: part of Lightning's interface, and not used.

        Raises:
            StorageError: if the file cannot be written. An earlier one is left whole.

        Example:
            >>> tc.AtomicCheckpointIO().save_checkpoint({"epoch": 3}, "saved/small.ckpt")
            >>> torch.load("saved/small.ckpt")
            {'epoch': 3}
        """
        if "torchcps" in checkpoint:
            checkpoint = checkpoint | {"torchcps": moved(checkpoint["torchcps"], "cpu")}
        with writing(path):
            Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, lambda file: torch.save(checkpoint, file))
