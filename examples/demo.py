"""Certified worst-group training on Adult, beside plain and group-balanced logistic regression."""

import time
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression
from torch.utils.tensorboard import SummaryWriter

import torch_ct
from examples.adult import load_adult

WEIGHT_DECAY = 1e-4


def logistic_regression(features: np.ndarray, labels: np.ndarray, row_weights: np.ndarray) -> np.ndarray:
    """Minimize a weighted mean loss with the same ridge as the worst-group fit."""
    strength = 1 / (WEIGHT_DECAY * row_weights.sum())
    model = LogisticRegression(C=strength, fit_intercept=False, solver="newton-cholesky", tol=1e-10)
    return model.fit(features, labels, sample_weight=row_weights).coef_[0]


def main(runs: Path = Path("runs")) -> dict[str, dict[str, float]]:
    adult = load_adult()
    groups, train = adult.sex_by_label(), adult.is_train
    features, labels = adult.features[train], adult.labels[train]
    print(f"Adult: does a person earn over $50K? {train.sum():,} training rows, in groups by sex and label.\n")

    with SummaryWriter(runs / time.strftime("demo-%Y%m%d-%H%M%S")) as writer:
        # The features end in a column of ones, which stands in for the bias.
        fit = torch_ct.fit_head(
            features, labels, groups[train], loss="logistic", weight_decay=WEIGHT_DECAY, bias=False, writer=writer
        )
    print(fit.certificate)

    names, group_of_row, sizes = np.unique(groups[train], return_inverse=True, return_counts=True)
    models = {
        "plain": logistic_regression(features, labels, np.ones(len(labels))),
        "balanced": logistic_regression(features, labels, len(labels) / sizes[group_of_row]),
        "torch_ct": fit.head.weight.detach().numpy()[0],
    }
    accuracy = {}
    for model, coefficients in models.items():
        correct = (adult.features @ coefficients > 0) == adult.labels
        by_group = {str(name): correct[~train & (groups == name)].mean() for name in names}
        accuracy[model] = by_group | {"all rows": correct[~train].mean(), "worst group": min(by_group.values())}

    print(f"\n{'Test accuracy':16}" + "".join(f"{model:>10}" for model in models))
    for row in accuracy["plain"]:
        print(f"{row:16}" + "".join(f"{accuracy[model][row]:10.3f}" for model in models))
    print(
        f"\nTo watch the gap close, run this and open the address it prints:\n  .venv/bin/tensorboard --logdir {runs}"
    )
    return accuracy


if __name__ == "__main__":
    main()
