"""A tuned and certified worst-group fit on Adult, beside plain and group-balanced logistic regression."""

import time
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression
from torch.utils.tensorboard import SummaryWriter

import torch_ct
from examples.adult import load_adult


def logistic_regression(features: np.ndarray, labels: np.ndarray, row_weights: np.ndarray | None) -> LogisticRegression:
    return LogisticRegression(solver="newton-cholesky").fit(features, labels, sample_weight=row_weights)


def main(runs: Path = Path("runs")) -> dict[str, dict[str, float]]:
    adult = load_adult()
    groups, train = adult.sex_by_label(), adult.is_train
    features, labels = adult.features[train], adult.labels[train]
    print(f"Adult: does a person earn over $50K? {train.sum():,} training rows, in groups by sex and label.\n")

    with SummaryWriter(runs / time.strftime("demo-%Y%m%d-%H%M%S")) as writer:
        fit = torch_ct.fit_head(features, labels, groups[train], tune=True, writer=writer)
    print(f"Proved, of the training objective that was chosen:\n{fit.certificate}\n")
    print(f"Estimated, from rows held out in turn:\n{fit.report}")

    names, group_of_row, sizes = np.unique(groups[train], return_inverse=True, return_counts=True)
    models = {
        "plain": logistic_regression(features, labels, None),
        "balanced": logistic_regression(features, labels, sizes.mean() / sizes[group_of_row]),
        "torch_ct": fit,
    }
    accuracy = {}
    for model, fitted in models.items():
        correct = fitted.predict(adult.features) == adult.labels
        by_group = {str(name): correct[~train & (groups == name)].mean() for name in names}
        accuracy[model] = by_group | {"all rows": correct[~train].mean(), "worst group": min(by_group.values())}

    print(f"\n{'Test accuracy':16}" + "".join(f"{model:>10}" for model in models))
    for row in accuracy["plain"]:
        print(f"{row:16}" + "".join(f"{accuracy[model][row]:10.3f}" for model in models))
    print("\nTo watch the search and the gap, run this and open the address it prints:")
    print(f"  .venv/bin/tensorboard --logdir {runs}")
    return accuracy


if __name__ == "__main__":
    main()
