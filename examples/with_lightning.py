"""Worst-group training with Lightning (pip install lightning): python -m examples.with_lightning"""

import lightning
import torch
import torch.nn.functional as F
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.data import DataLoader, TensorDataset

import torch_ct
from examples.stripes import small_network, striped_images, worst_group_accuracy


class Classifier(lightning.LightningModule):
    def __init__(self, data: TensorDataset) -> None:
        super().__init__()
        self.data = data
        self.network = small_network()
        # As a submodule, the criterion is checkpointed with the network and stays still during validation.
        self.criterion = torch_ct.GroupDROLoss(num_groups=4)

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.data, batch_size=64, sampler=torch_ct.GroupBalancedSampler(self.data.tensors[2]))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)

    def on_train_start(self) -> None:
        self.head_gap = torch_ct.HeadGap(self.network, DataLoader(self.data, batch_size=500), weight_decay=1e-2)

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        images, labels, groups = batch
        return self.criterion(F.cross_entropy(self.network(images), labels, reduction="none"), groups)

    def on_train_epoch_end(self) -> None:
        self.log("head_gap/gap", self.head_gap())


def main(logdir: str = "runs") -> float:
    torch.manual_seed(0)
    classifier = Classifier(striped_images(2000, agreement=0.95, seed=0))
    logger = TensorBoardLogger(logdir, name="lightning")
    lightning.Trainer(max_epochs=4, devices=1, logger=logger, log_every_n_steps=10).fit(classifier)
    return worst_group_accuracy(classifier.network)


if __name__ == "__main__":
    print(f"worst-group test accuracy {main():.3f}")
