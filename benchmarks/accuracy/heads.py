"""Ways to fit a linear head on fixed features.

Each takes the training and validation splits and a seed, and returns the head with a note on the settings it chose.
The tuned ones standardize the features and score twelve candidates on the validation split.
"""

import itertools
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import StandardScaler
from torch import nn

import torch_ct
from benchmarks.accuracy.scores import best_on
from benchmarks.fashion import Split

WEIGHT_DECAYS = np.logspace(1, -4.5, 12).tolist()
DFR_STRENGTHS = np.logspace(-2.5, 0.5, 12).tolist()
DFR_SUBSAMPLES = 10
DFR_TOL = 1e-2  # scikit-learn's default of 1e-4 takes up to five times as long, for almost the same objective
ONLINE_GRID = list(itertools.product((1e-3, 1e-2), (1e-3, 1e-2, 1e-1), (0.01, 0.1)))  # rate, decay, step size
ONLINE_EPOCHS = 20
ONLINE_BATCH = 120


def logistic_regression(train: Split, validation: Split, seed: int, balanced: bool) -> tuple[nn.Module, str]:
    """scikit-learn's L-BFGS along a warm-started path, with each row or each group weighted equally."""
    scaler = StandardScaler()
    features = scaler.fit_transform(train.inputs.numpy())
    weights = (1 / train.groups.bincount()[train.groups]).numpy() if balanced else np.ones(len(features))
    solver = LogisticRegression(max_iter=2000, warm_start=True)
    candidates = []
    for decay in WEIGHT_DECAYS:
        solver.set_params(C=1 / (decay * len(features))).fit(features, train.targets, weights / weights.mean())
        candidates.append((_as_head(solver.coef_, solver.intercept_, scaler), f"{decay:.0e}"))
    return best_on(validation, candidates)


def dfr(train: Split, validation: Split, seed: int) -> tuple[nn.Module, str]:
    """Deep feature reweighting: the mean of L1 logistic regressions on group-balanced subsamples of the training rows.

    The strength is chosen with one subsample for each candidate.
    """
    scaler, random = StandardScaler(), np.random.default_rng(seed)
    features = scaler.fit_transform(train.inputs.numpy())
    members = [np.flatnonzero(train.groups == group) for group in train.groups.unique()]

    def average(strength: float, subsamples: int) -> nn.Linear:
        fits = []
        for _ in range(subsamples):
            rows = np.concatenate([random.choice(group, min(map(len, members)), replace=False) for group in members])
            solver = LogisticRegression(C=strength, l1_ratio=1, solver="liblinear", tol=DFR_TOL, random_state=seed)
            fits.append(OneVsRestClassifier(solver).fit(features[rows], train.targets.numpy()[rows]).estimators_)
        weight = np.mean([[one.coef_[0] for one in fit] for fit in fits], axis=0)
        return _as_head(weight, np.mean([[one.intercept_[0] for one in fit] for fit in fits], axis=0), scaler)

    _, chosen = best_on(validation, ((average(strength, 1), str(strength)) for strength in DFR_STRENGTHS))
    return average(float(chosen), DFR_SUBSAMPLES), f"C {float(chosen):.2g}"


def online_group_dro(train: Split, validation: Split, seed: int) -> tuple[nn.Module, str]:
    """`GroupDROLoss` on balanced batches, with momentum SGD and a cosine schedule."""
    scaler = StandardScaler()
    features = torch.from_numpy(scaler.fit_transform(train.inputs.numpy()))
    sampler = torch_ct.GroupBalancedSampler(train.groups, ONLINE_EPOCHS * len(features))
    candidates = []
    for rate, decay, step_size in ONLINE_GRID:
        torch.manual_seed(seed)
        head, batches = _new_head(train), torch.tensor(list(sampler)).split(ONLINE_BATCH)
        criterion = torch_ct.GroupDROLoss(int(train.groups.max()) + 1, step_size)
        optimizer = torch.optim.SGD(head.parameters(), rate, momentum=0.9, weight_decay=decay)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
        for rows in batches:
            optimizer.zero_grad()
            losses = F.cross_entropy(head(features[rows]), train.targets[rows], reduction="none")
            criterion(losses, train.groups[rows]).backward()
            optimizer.step()
            schedule.step()
        folded = _as_head(head.weight.numpy(force=True), head.bias.numpy(force=True), scaler)
        candidates.append((folded, f"{rate:g}, {decay:g}, {step_size:g}"))
    return best_on(validation, candidates)


def refit(train: Split, validation: Split, seed: int, tuned: bool, **options: float) -> tuple[nn.Module, str]:
    """`refit_head`. Untuned, it has its defaults and never sees the validation split."""
    tuning = {"validation": [validation], "weight_decay": WEIGHT_DECAYS, "standardize": True} if tuned else {}
    head = _new_head(train)
    fit = torch_ct.refit_head(head, [train], **tuning, **options)
    return head, f"{fit.weight_decay:.0e}" + ("" if fit.certificate.certified else f" ({fit.certificate.status})")


def _new_head(train: Split) -> nn.Linear:
    return nn.Linear(train.inputs.shape[1], int(train.targets.max()) + 1)


def _as_head(weight: np.ndarray, bias: np.ndarray, scaler: StandardScaler) -> nn.Linear:
    """A head for raw features from one for standardized features. A single logit becomes the second of two."""
    weight = weight / scaler.scale_
    bias = bias - weight @ scaler.mean_
    if len(weight) == 1:
        weight, bias = np.vstack([0 * weight, weight]), np.append(0, bias)
    head = nn.Linear(weight.shape[1], len(weight))
    head.load_state_dict({"weight": torch.from_numpy(weight), "bias": torch.from_numpy(bias)})
    return head


METHODS = {
    "plain ERM": partial(logistic_regression, balanced=False),
    "group-balanced ERM": partial(logistic_regression, balanced=True),
    "DFR": dfr,
    "online group DRO": online_group_dro,
    "refit_head, defaults": partial(refit, tuned=False),
    "refit_head, validated": partial(refit, tuned=True),
    "refit_head, validated, adjustment 1": partial(refit, tuned=True, adjustment=1.0),
}
