"""Neyman-Pearson classification: raise as few false alarms as possible while missing few malignant tumours.

The data are scikit-learn's copy of the Wisconsin breast cancer measurements.
"""

import torch
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from torch.nn.functional import softplus

import torch_ct

MISS_LOSS = 0.03  # the limit on the logistic loss of the malignant cases, a convex stand-in for the miss rate


def main() -> torch_ct.Certificate:
    data = load_breast_cancer()
    features = torch.tensor(scale(data.data), dtype=torch.float32)
    malignant, benign = features[data.target == 0], features[data.target == 1]
    model = torch.nn.Linear(features.shape[1], 1)

    certificate = torch_ct.ConstrainedCertifier(
        model,
        lambda: softplus(model(benign)).mean(),
        {"misses": (lambda: softplus(-model(malignant)).mean(), MISS_LOSS)},
        weight_decay=1e-2,
    ).solve()

    print(certificate)
    print(f"\nLoss on malignant cases {certificate.losses['misses']:.4f}, with a limit of {MISS_LOSS}")
    print(f"True miss rate          {(model(malignant) <= 0).float().mean():.4f}")
    print(f"True false-alarm rate   {(model(benign) > 0).float().mean():.4f}")
    return certificate


if __name__ == "__main__":
    main()
