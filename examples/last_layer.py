"""Train a network as usual, then refit its last layer for the worst group: python -m examples.last_layer"""

import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader

import torch_ct
from examples.stripes import small_network, striped_images, worst_group_accuracy


def main() -> tuple[float, float]:
    torch.manual_seed(0)
    model = small_network()
    loader = DataLoader(striped_images(2000, agreement=0.95, seed=0), batch_size=64, shuffle=True)
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    for _ in range(4):
        for images, labels, _groups in loader:
            optimizer.zero_grad()
            F.cross_entropy(model(images), labels).backward()
            optimizer.step()
    before = worst_group_accuracy(model)

    fit = torch_ct.refit_head(model, loader, weight_decay=1e-2)
    print(fit.certificate, fit.report, sep="\n")
    return before, worst_group_accuracy(model)


if __name__ == "__main__":
    print("worst-group test accuracy: {:.3f} before, {:.3f} after".format(*main()))
