"""Worst-group training of a whole network in a loop of your own: python -m examples.plain_loop"""

import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

import torch_ct
from examples.stripes import small_network, training_and_validation, worst_group_accuracy


def main(logdir: str = "runs/plain_loop") -> float:
    torch.manual_seed(0)
    model, (train, validation) = small_network(), training_and_validation()
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    loader = DataLoader(train, batch_size=64, shuffle=True)

    with SummaryWriter(logdir) as writer:
        loop = torch_ct.GroupDROLoop(model, loader, DataLoader(validation, batch_size=500), writer=writer)
        for _ in range(4):
            for images, labels, groups in loader:
                loop.loss(F.cross_entropy(model(images), labels, reduction="none"), groups).backward()
                optimizer.step()
                optimizer.zero_grad()
            loop.end_epoch()
        print(loop.finish())
    return worst_group_accuracy(model)


if __name__ == "__main__":
    print(f"worst-group test accuracy {main():.3f}")
