"""A small linear model with any loss per row, in three groups."""

import torch
from torch import nn


class LinearTask:
    """`loss(outputs, scores)` is given noisy linear scores, from which it makes its own targets."""

    def __init__(self, loss, seed=0, units=1.0, noise=0.5, dtype=torch.float64):
        generator = torch.Generator().manual_seed(seed)
        features, truth, errors = (torch.randn(shape, generator=generator) for shape in ((60, 4), (4,), (60,)))
        self.loss = loss
        self.features, self.scores = (units * features).to(dtype), (features @ truth + noise * errors).to(dtype)
        self.model = nn.Linear(4, 1, dtype=dtype)
        for parameter in self.model.parameters():
            nn.init.zeros_(parameter)
        self.closures = [lambda group=group: self.group_loss(group) for group in range(3)]

    def group_loss(self, group):
        return self.loss(self.model(self.features[group::3])[:, 0], self.scores[group::3]).mean()

    @torch.no_grad()
    def objective(self, weight_decay):
        """In float64, at the parameters as they are stored."""
        weight, bias = (parameter.double().flatten() for parameter in self.model.parameters())
        rows = self.loss(self.features.double() @ weight + bias, self.scores.double())
        return float(rows.view(-1, 3).mean(0).max() + weight_decay / 2 * (weight @ weight + bias @ bias))


def logistic(outputs, scores):
    return nn.functional.softplus(-outputs * scores.sign(), threshold=50)
