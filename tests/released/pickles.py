"""Pickle the objects that users keep, beside what the release itself computes with them.

At each release, run `python -m tests.released.pickles tests/released/VERSION` once. The file uses only public names,
and skips what a release lacks, so that it runs on every release.
"""

import dataclasses
import gzip
import io
import json
import pickle
import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torch_ct

X = torch.sin(torch.arange(240.0) ** 2).reshape(60, 4)
Y = (X[:, 0] + X[:, 1] / 2 > 0.2 * X.flip(0)[:, 2]).long()
GROUPS = [("north", 1), ("south", 2), ("south", 3)] * 20
TOKENS = {"src": X.reshape(12, 5, 4), "src_key_padding_mask": torch.arange(5) > torch.arange(12)[:, None] + 1}
DOMAINS = torch_ct.Box, torch_ct.Simplex, torch_ct.Polytope
UNCERTAINTIES = torch_ct.CVaR, torch_ct.ChiSquarePenalty, torch_ct.KLPenalty, torch_ct.L1Penalty


def saddle(domain):
    return torch_ct.solve_saddle(lambda x, y: x @ x / 2 + y @ (1 - x), torch.zeros(2).double(), domain, 1.0)


def fits():
    def fit(targets, loss="cross_entropy", weight_decay=0.01, features=X, **options):
        return torch_ct.fit_head(features, targets, GROUPS, loss, weight_decay, **options)

    words = np.array(["no", "yes"])[Y]
    yield "fit of words", fit(words, weight_decay=[1.0, 0.01], validation=(X, words, GROUPS), offsets=[0, 0.1, 0])
    yield "fit of one logit", fit(words, "logistic")
    yield "fit of several labels", fit((X[:, :2] > 0).float(), "logistic")
    yield "fit of numbers", fit(X[:, 0] ** 3, "mse")
    yield "fit of an own loss", fit(X[:, :2] ** 3, lambda outputs, targets: (outputs - targets).square().sum(1))
    if hasattr(torch_ct, "evaluate"):
        import pandas as pd

        yield "fit of a frame", fit(words, features=pd.DataFrame(X.numpy(), columns=list("abcd")), tune=True)


def objects():
    torch.manual_seed(0)
    yield from fits()
    criterion = torch_ct.GroupDROLoss(3, 0.5, offsets=[0.0, 0.25, 0.5])
    criterion(X[:, 0].abs(), torch.arange(60) % 3)
    yield "GroupDROLoss", criterion
    yield "sampler", torch_ct.GroupBalancedSampler(GROUPS, num_samples=12)
    for kind in UNCERTAINTIES:
        yield kind.__name__, kind(0.5, reference=[0.2, 0.3, 0.5])
    for kind, arguments in zip(DOMAINS, [([0, 0], [2, 3]), (2,), ([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])], strict=True):
        yield kind.__name__, kind(*arguments)
    used = torch_ct.Simplex(2)
    assert used.chart  # some methods leave this behind
    yield "used Simplex", used
    result = saddle(used)
    yield "SaddleResult", result
    yield "Certificate", result.certificate
    if hasattr(torch_ct, "evaluate"):
        yield "Evaluation", torch_ct.evaluate(nn.Linear(4, 2), [(X, Y, torch.arange(60) % 3)])
        yield "Readout", torch_ct.Readout(nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 5), nn.Tanh()), X, 2)
        encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 1, 8, batch_first=True), 2, None, False)
        yield "Readout of tokens", torch_ct.Readout(encoder, TOKENS, 2)
    if hasattr(torch_ct, "Limit"):
        from torch_ct.sklearn import WorstGroupClassifier

        yield "Limit", torch_ct.Limit("recall", gap=0.1)
        yield "refit", torch_ct.refit_head(nn.Sequential(nn.Tanh(), nn.Linear(4, 2)), [(X, Y, Y)], 0.01)
        yield "classifier", WorstGroupClassifier().fit(X.numpy(), Y.numpy())
    if hasattr(torch_ct, "GroupDROLoop"):
        train, validation = ([(X[rows], Y[rows], Y[rows])] for rows in (slice(30), slice(30, None)))
        loop = torch_ct.GroupDROLoop(model := nn.Linear(4, 2), train, validation, verbose=False)
        yield "LoopResult", loop.fit(torch.optim.SGD(model.parameters(), 0.5), epochs=2)
        yield "quantile", torch_ct.fit_head(X, X[:, 0] ** 3, GROUPS, "quantile", quantile=0.9, l1=0.01)


def contents(value):
    """All that a result holds in public, as JSON values."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
        return {name: contents(getattr(value, name)) for name in names}
    if isinstance(value, nn.Module):
        return contents(value.state_dict())
    if isinstance(value, Mapping):
        public = {name: item for name, item in getattr(value, "__dict__", {}).items() if not name.startswith("_")}
        return {repr(key): contents(item) for key, item in {**value, **public}.items()}
    if isinstance(value, torch.Tensor | np.ndarray):
        value = value.tolist()
    return [contents(item) for item in value] if isinstance(value, list | tuple) else value


def behaviour(value):
    """What an object holds, or what comes of using it."""
    torch.manual_seed(0)
    if isinstance(value, torch_ct.GroupDROLoss):
        return contents([value(X[:, 1].abs(), torch.arange(60) % 3), value.weights, value])
    if isinstance(value, nn.Module):
        return contents([value.layers, value(X) if isinstance(value.backbone, nn.Sequential) else value(**TOKENS)])
    if isinstance(value, torch_ct.GroupBalancedSampler):
        return list(value)
    if hasattr(value, "head_fit_"):
        return contents([value.predict_proba(X.numpy()), value.head_fit_])
    if isinstance(value, UNCERTAINTIES):
        return torch_ct.fit_head(X, Y, GROUPS, weight_decay=0.1, uncertainty=value).certificate.upper
    if isinstance(value, DOMAINS):
        return saddle(value).certificate.upper
    return contents(value)


def write(folder):
    kept, saved = dict(objects()), io.BytesIO()
    torch.save(kept, saved)
    files = {"pickle": pickle.dumps(kept), "pt": saved.getvalue()}
    files["json"] = json.dumps({name: behaviour(value) for name, value in kept.items()}).encode()
    folder.mkdir(exist_ok=True)
    for suffix, data in files.items():
        with gzip.open(folder / f"objects.{suffix}.gz", "xb") as file:
            file.write(data)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
