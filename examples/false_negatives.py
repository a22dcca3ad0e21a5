"""Logistic regression on Adult with a limit on each group's false negatives.

A rate is not convex, so the limit is on a surrogate: the logistic loss of the group's positive rows.
"""

from functools import partial

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import torch_ct
from examples.adult import load_adult

LIMIT = 0.6


def main() -> torch_ct.Certificate:
    adult = load_adult()
    features, labels = torch.from_numpy(adult.features), torch.from_numpy(adult.labels).double()
    groups, train = adult.sex_by_race(), adult.is_train
    positives = {str(name): (groups == name) & (adult.labels == 1) for name in np.unique(groups)}
    model = torch.nn.Linear(features.shape[1], 1, bias=False, dtype=torch.float64)  # the last column is all ones

    def loss(inputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        return binary_cross_entropy_with_logits(model(inputs)[:, 0], targets)

    def loss_on(rows: np.ndarray):
        return partial(loss, features[rows], labels[rows])

    constraints = {name: (loss_on(rows & train), LIMIT) for name, rows in positives.items()}
    certificate = torch_ct.ConstrainedCertifier(model, loss_on(train), constraints, weight_decay=1e-3).solve()
    print(certificate)

    missed = (model(features)[:, 0] <= 0).numpy()
    print(f"\n{'':20}{f'surrogate (limit {LIMIT})':>22}{'true rate, train':>18}{'true rate, test':>18}")
    for name, rows in positives.items():
        rates = f"{missed[rows & train].mean():18.3f}{missed[rows & ~train].mean():18.3f}"
        print(f"{name:20}{certificate.losses[name]:22.3f}{rates}")
    return certificate


if __name__ == "__main__":
    main()
