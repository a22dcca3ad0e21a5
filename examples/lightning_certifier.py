"""A certifier as Lightning's optimizer (pip install lightning): python -m examples.lightning_certifier"""

import lightning
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_ct


class Probe(lightning.LightningModule):
    """The certifier reads `loader` itself, so one of Lightning's batches is just one step of its run."""

    def __init__(self, loader: DataLoader) -> None:
        super().__init__()
        self.loader = loader
        self.head = torch.nn.Linear(10, 2)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        loss_fn = torch.nn.CrossEntropyLoss(reduction="none")
        self.certifier = torch_ct.GroupDROCertifier.from_loader(self.head, self.loader, loss_fn, weight_decay=1e-2)
        return self.certifier

    def train_dataloader(self) -> range:
        return range(100)

    def training_step(self, _: int) -> torch.Tensor:
        """The certifier does not use this loss. Under precision="16-mixed", Lightning steps only if there is one."""
        loss = 0 * self.head.bias.sum()
        if not self.automatic_optimization:
            self.manual_backward(loss)
            self.log("objective", self.optimizers().step(), batch_size=1)
        return loss

    def on_train_batch_end(self, *_: object) -> None:
        self.trainer.should_stop = self.certifier.done


def make_loader() -> DataLoader:
    torch.manual_seed(0)
    inputs, groups = torch.randn(300, 10), torch.randint(3, (300,))
    labels = (inputs[:, 0] + groups * inputs[:, 1] + torch.randn(300) > 0).long()
    return DataLoader(TensorDataset(inputs, labels, groups), batch_size=150)


def main(automatic: bool = True, logdir: str = "runs", checkpoint: str | None = None) -> Probe:
    probe = Probe(make_loader())
    probe.automatic_optimization = automatic
    trainer = lightning.Trainer(max_epochs=10, devices=1, default_root_dir=logdir, log_every_n_steps=1)
    trainer.fit(probe, ckpt_path=checkpoint)
    return probe


if __name__ == "__main__":
    print(main().certifier.certificate)
