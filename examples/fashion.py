"""A small CNN on Fashion-MNIST with three rare classes, trained in two ways: python -m examples.fashion"""

from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

import torch_ct
from examples.printing import print_accuracies

CLASSES = ["T-shirt", "trouser", "pullover", "dress", "coat", "sandal", "shirt", "sneaker", "bag", "ankle boot"]
RARE, RARE_IMAGES = ("pullover", "sandal", "bag"), 100  # the other classes have 400
EPOCHS = 12

Rows = list[tuple[torch.Tensor, int, str]]


def load_fashion() -> tuple[Rows, Rows, Rows]:
    """Training, validation and test rows of (image, label, group). A row's group is the name of its class."""
    arrays = np.load(Path(__file__).parent / "data" / "fashion-mnist.npz")
    train, validation, test = [], [], []
    for label, name in enumerate(CLASSES):
        own, tested = (
            [(image, label, name) for image in torch.tensor(images[labels == label])[:, None] / 255]
            for images, labels in ((arrays[f"{part}_images"], arrays[f"{part}_labels"]) for part in ("train", "test"))
        )
        own = own[:RARE_IMAGES] if name in RARE else own
        train, validation, test = train + own[len(own) // 5 :], validation + own[: len(own) // 5], test + tested
    return train, validation, test


def network_and_optimizer() -> tuple[nn.Module, torch.optim.Optimizer]:
    def block(inputs: int, outputs: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2)]

    torch.manual_seed(0)
    layers = *block(1, 16), *block(16, 32), nn.Flatten(), nn.Linear(32 * 7 * 7, 64), nn.ReLU()
    model = nn.Sequential(*layers, nn.Linear(64, len(CLASSES)))
    return model, torch.optim.AdamW(model.parameters(), lr=1e-3)


def ordinary_training(rows: Rows) -> nn.Module:
    model, optimizer = network_and_optimizer()
    for _ in range(EPOCHS):
        for images, labels, _groups in DataLoader(rows, 64, shuffle=True):
            F.cross_entropy(model(images), labels).backward()
            optimizer.step()
            optimizer.zero_grad()
    return model


def worst_group_training(train: Rows, validation: Rows, writer: SummaryWriter) -> nn.Module:
    model, optimizer = network_and_optimizer()
    loop = torch_ct.GroupDROLoop(model, DataLoader(train, 64, shuffle=True), DataLoader(validation, 256), writer=writer)
    print(f"\n{loop.fit(optimizer, EPOCHS)}")
    return model


def main(logdir: Path = Path("runs/fashion")) -> dict[str, dict[str, float]]:
    """Each way's test accuracy by group. Ordinary training needs no validation, so it trains on those rows too."""
    train, validation, test = load_fashion()
    print(f"Fashion-MNIST: {len(train + validation):,} images, with few of {', '.join(RARE)}. Each class is a group.\n")
    with SummaryWriter(logdir) as writer:
        ours = worst_group_training(train, validation, writer)
    accuracy = {}
    for method, model in ("ordinary", ordinary_training(train + validation)), ("loop", ours):
        report = torch_ct.evaluate(model, DataLoader(test, 256))
        by_group = {name: report[name].accuracy for name in CLASSES}
        overall = float(np.mean(list(by_group.values())))  # the classes have equally many test images
        accuracy[method] = by_group | {"all rows": overall, "worst group": min(by_group.values())}
    print_accuracies(accuracy)
    return accuracy


if __name__ == "__main__":
    main()
