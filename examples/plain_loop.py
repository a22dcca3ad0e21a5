"""Worst-group training of a whole network in a plain loop: python -m examples.plain_loop"""

import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

import torch_ct
from examples.stripes import small_network, striped_images, worst_group_accuracy


def main(logdir: str = "runs/plain_loop") -> float:
    torch.manual_seed(0)
    data, model = striped_images(2000, agreement=0.95, seed=0), small_network()
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)

    loader = DataLoader(data, batch_size=64, sampler=torch_ct.GroupBalancedSampler(data.tensors[2]))
    criterion = torch_ct.GroupDROLoss(num_groups=4)
    with SummaryWriter(logdir) as writer:
        head_gap = torch_ct.HeadGap(model, DataLoader(data, batch_size=500), weight_decay=1e-2, writer=writer)
        for epoch in range(4):
            for images, labels, groups in loader:
                loss = criterion(F.cross_entropy(model(images), labels, reduction="none"), groups)
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
            print(f"epoch {epoch}: head gap {head_gap(epoch):.4f}")
    return worst_group_accuracy(model)


if __name__ == "__main__":
    print(f"worst-group test accuracy {main():.3f}")
