"""A small task with a rare group, and a judge of a loop's certificate that shares no code with the package."""

import copy

import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import minimize
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_ct import GroupDROLoop

ROW_LOSS = nn.CrossEntropyLoss(reduction="none")


def rows(count, seed):
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.randn(count, 4, generator=generator)
    labels = (inputs[:, 0] * inputs[:, 1] + 0.2 * torch.randn(count, generator=generator) > 0).long()
    return inputs, labels, torch.tensor([0, 0, 0, 0, 1, 1, 1, 2]).repeat(count // 8)


TRAIN, VALIDATION = rows(320, 0), rows(120, 1)
BOTH = [torch.cat(pair) for pair in zip(TRAIN, VALIDATION, strict=True)]


def network(outputs=2, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, 12), nn.BatchNorm1d(12), nn.ReLU(), nn.Dropout(0.1), nn.Linear(12, outputs))


def loader(data=TRAIN, size=32, **options):
    return DataLoader(TensorDataset(*data), size, **options)


def start(model=None, training=None, validation=None, rate=0.03, **options):
    """A model, a loop around it, and an optimizer."""
    model = network() if model is None else model
    training = loader(shuffle=True) if training is None else training
    validation = loader(VALIDATION, 60) if validation is None else validation
    loop = GroupDROLoop(model, training, validation, **{"verbose": False} | options)
    return model, loop, torch.optim.Adam([p for p in model.parameters() if p.requires_grad], rate)


def train_an_epoch(model, loop, optimizer, batches):
    for inputs, labels, groups in batches:
        loop.loss(ROW_LOSS(model(inputs), labels), groups).backward()
        optimizer.step()
        optimizer.zero_grad()


def weights(model):
    return copy.deepcopy(model.state_dict())


def assert_same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def assert_true_of(model, result, data, row_loss=ROW_LOSS):
    """The model as it stands attains `upper`, and SciPy finds no head below `lower`."""
    certificate, (inputs, targets, groups) = result.certificate, data
    settings, offsets = certificate.settings, torch.tensor(list(result.fit.offsets.values()), dtype=torch.float64)
    members = [groups == name for name in result.fit.offsets]
    shift, scale = (torch.tensor(settings[key] or 0.0, dtype=torch.float64) for key in ("shift", "scale"))

    def flat(weight, bias):
        return torch.cat([weight.double() * scale, (bias.double() + (weight.double() * shift).sum(1))[:, None]], 1)

    anchor = 0 if result.anchor is None else flat(**result.anchor)

    def by_group(outputs, head):
        losses, away = row_loss(outputs, targets), head - anchor
        ridge = (
            settings["weight_decay"] * away[:, :-1].square().sum() + settings["bias_decay"] * away[:, -1] @ away[:, -1]
        )
        return torch.stack([losses[own].mean() for own in members]) + offsets + ridge / 2

    with torch.no_grad():
        head, features = flat(model[-1].weight, model[-1].bias), (model[:-1](inputs).double() - shift) / scale
        reached = by_group(model(inputs).double(), head).max()
    assert certificate.lower - 1e-6 <= reached <= certificate.upper + 1e-6

    def weighted(values):
        point = torch.tensor(values, requires_grad=True)
        shares = torch.tensor(list(certificate.weights.values()), dtype=torch.float64)
        value = shares @ by_group(
            F.linear(features, point.view_as(head)[:, :-1], point.view_as(head)[:, -1]), point.view_as(head)
        )
        value.backward()
        return value.item(), point.grad.numpy()

    least = minimize(weighted, np.zeros(head.numel()), jac=True, method="BFGS", options={"gtol": 1e-9}).fun
    assert certificate.certified and certificate.lower <= least + 1e-9 <= certificate.upper + 1e-6
