"""A certifier and a tuned fit on Adult, then a CNN on images. Each logs to TensorBoard, and meets ordinary training."""

import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from torch.utils.tensorboard import SummaryWriter

import torch_ct
from examples import fashion
from examples.adult import Adult, load_adult
from examples.printing import print_accuracies


def logistic_regression(features: np.ndarray, labels: np.ndarray, row_weights: np.ndarray | None) -> LogisticRegression:
    return LogisticRegression(solver="newton-cholesky").fit(features, labels, sample_weight=row_weights)


def groups_of(adult: Adult) -> np.ndarray:
    return adult.categories["sex"] + np.where(adult.labels == 1, ", high income", ", low income")


def certified_training(
    features: np.ndarray, labels: np.ndarray, groups: np.ndarray, writer: SummaryWriter
) -> tuple[torch.nn.Module, torch_ct.Certificate]:
    """A model, a closure for each group's loss, and `solve()`."""
    torch.manual_seed(0)
    model = torch.nn.Linear(features.shape[1], 2)

    def loss_of(group: str):
        inputs, targets = torch.tensor(features[groups == group]).float(), torch.tensor(labels[groups == group])
        return lambda: F.cross_entropy(model(inputs), targets)

    losses = {str(group): loss_of(group) for group in np.unique(groups)}
    return model, torch_ct.GroupDROCertifier(model, losses, weight_decay=1e-4, writer=writer).solve()


def linear_models(folder: Path) -> dict[str, dict[str, float]]:
    """The certifier and a tuned fit on Adult, beside two ordinary logistic regressions."""
    adult = load_adult()
    groups, train = groups_of(adult), adult.is_train
    features, labels = adult.features[train], adult.labels[train]
    print(f"Adult: does a person earn over $50K? {train.sum():,} training rows, in groups by sex and label.\n")

    with SummaryWriter(folder / "certifier") as writer:
        model, certificate = certified_training(features, labels, groups[train], writer)
    print(f"1. GroupDROCertifier trains a linear model for the worst group, and proves its objective:\n{certificate}\n")

    with SummaryWriter(folder / "tuned") as writer:
        fit = torch_ct.fit_head(features, labels, groups[train], tune=True, writer=writer)
    print(f"2. fit_head(tune=True) also chooses the objective. Proved, of that choice:\n{fit.certificate}\n")
    print(f"Estimated, from rows held out in turn:\n{fit.report}")

    names, group_of_row, sizes = np.unique(groups[train], return_inverse=True, return_counts=True)
    predictions = {
        "plain": logistic_regression(features, labels, None).predict(adult.features),
        "balanced": logistic_regression(features, labels, sizes.mean() / sizes[group_of_row]).predict(adult.features),
        "certifier": model(torch.tensor(adult.features).float()).argmax(1).numpy(),
        "tuned": fit.predict(adult.features),
    }
    accuracy = {}
    for method, predicted in predictions.items():
        correct = predicted == adult.labels
        by_group = {str(name): correct[~train & (groups == name)].mean() for name in names}
        accuracy[method] = by_group | {"all rows": correct[~train].mean(), "worst group": min(by_group.values())}

    print_accuracies(accuracy)
    return accuracy


def main(runs: Path = Path("runs")) -> tuple[dict[str, dict[str, float]], dict[str, dict[str, float]]]:
    """The test accuracies on Adult, and on the images."""
    folder = runs / time.strftime("demo-%Y%m%d-%H%M%S")
    on_adult = linear_models(folder)
    print("\n3. GroupDROLoop trains a whole CNN with AdamW, and certifies its last layer.")
    on_images = fashion.main(folder / "loop")
    print("\nTo see the gaps and the epochs' curves, run this, and open the address that it prints:")
    print(f"  .venv/bin/tensorboard --logdir {runs}")
    return on_adult, on_images


if __name__ == "__main__":
    main()
