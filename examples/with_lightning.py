"""Worst-group training with Lightning (pip install lightning): python -m examples.with_lightning"""

from typing import Any

import lightning
import torch
import torch.nn.functional as F
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.data import DataLoader, Dataset, DistributedSampler, Subset

import torch_ct
from examples.stripes import small_network, training_and_validation, worst_group_accuracy


class Classifier(lightning.LightningModule):
    def __init__(self, train: Dataset, validation: Dataset) -> None:
        super().__init__()
        self.network, self.rows, self.validation, self.saved_loop = small_network(), train, validation, None

    def train_dataloader(self) -> DataLoader:
        sampler = DistributedSampler(self.rows, self.trainer.world_size, self.global_rank)
        return DataLoader(self.rows, batch_size=64, sampler=sampler)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)

    def on_fit_start(self) -> None:
        """By now the network is on its device, and the processes have met. Each validates on its share of the rows."""
        share = Subset(self.validation, range(self.global_rank, len(self.validation), self.trainer.world_size))
        self.loop = torch_ct.GroupDROLoop(
            self.network,
            self.train_dataloader(),
            DataLoader(share, batch_size=500),
            writer=self.logger.experiment,
            process_group=torch.distributed.group.WORLD,  # None in a single process
        )
        if self.saved_loop is not None:
            self.loop.load_state_dict(self.saved_loop)

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        images, labels, groups = batch
        return self.loop.loss(F.cross_entropy(self.network(images), labels, reduction="none"), groups)

    def on_train_epoch_end(self) -> None:
        self.loop.end_epoch()

    def on_train_end(self) -> None:
        self.result = self.loop.finish()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["loop"] = self.loop.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.saved_loop = checkpoint["loop"]


def main(logdir: str = "runs", checkpoint: str | None = None, **options: Any) -> Classifier:
    """`options` go to Lightning's Trainer, such as `precision="bf16-mixed"` or `devices=2`."""
    torch.manual_seed(0)
    classifier = Classifier(*training_and_validation())
    logger = TensorBoardLogger(logdir, name="lightning")
    trainer = lightning.Trainer(**{"max_epochs": 4, "devices": 1, "logger": logger, "log_every_n_steps": 10} | options)
    trainer.fit(classifier, ckpt_path=checkpoint)
    trainer.save_checkpoint(f"{trainer.log_dir}/final.ckpt")  # the epochs' own checkpoints lack the certified head
    return classifier


if __name__ == "__main__":
    trained = main()
    print(f"{trained.result}\nworst-group test accuracy {worst_group_accuracy(trained.network):.3f}")
