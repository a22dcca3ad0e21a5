"""Other ways to fit a linear head for the worst group.

Each standardizes the features, chooses its settings by worst-group accuracy on a quarter of the rows, and is then
fitted again on all rows. It returns a head for the raw features, with a note on the settings.
"""

import contextlib
import io
import itertools
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold
from sklearn.preprocessing import StandardScaler
from torch import nn

import torch_ct
from benchmarks.accuracy.scores import accuracies
from benchmarks.accuracy.tasks import Task, take
from benchmarks.fashion import Split

WEIGHT_DECAYS = np.logspace(1, -3.5, 10).tolist()
SHIFTS = torch.linspace(-1, 1, 41)  # of a class's bias, in twice the standard deviation of the logits
SOFTNESS = 0.01  # groups within about this of the worst break its ties, without which many classes get stuck
DFR_L1 = (0.01, 0.03, 0.1, 0.3, 1.0)
DFR_L2 = (1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 1.0, 10.0)
DFR_SUBSAMPLES = 10
ONLINE_GRID = list(itertools.product((3e-3, 3e-2), (3e-3, 3e-2, 0.3), (0.01, 0.1), (0.0, 1.0)))
ONLINE_STEPS, ONLINE_BATCH = 400, 128
OPTWEIGHTS_STEPS, OPTWEIGHTS_RATE = 15, 1.0


class Rows:
    """A task's standardized training rows: `whole`, and its parts `fitting` and `validation`."""

    def __init__(self, task: Task, seed: int) -> None:
        self.seed, self._scaler = seed, StandardScaler()
        self.whole = task.train._replace(inputs=torch.from_numpy(self._scaler.fit_transform(task.train.inputs.numpy())))
        splitter = (StratifiedKFold if task.units is None else StratifiedGroupKFold)(4, shuffle=True, random_state=seed)
        parts = next(splitter.split(self.whole.inputs, self.whole.groups, task.units))
        self.fitting, self.validation = (take(self.whole, rows) for rows in parts)
        self.classes = int(self.whole.targets.max()) + 1

    @cached_property
    def balanced_path(self) -> dict[float, nn.Linear]:
        """Group-balanced logistic regressions on the fitting rows, warm-started from strong ridges to weak ones."""
        solver = LogisticRegression(max_iter=200, warm_start=True)
        return {decay: _balanced(solver, self.fitting, decay) for decay in WEIGHT_DECAYS}

    def best(self, heads: dict) -> object:
        """The key of the head with the best worst-group accuracy on the validation rows."""
        return max(heads, key=lambda setting: accuracies(heads[setting], self.validation))

    def for_raw_features(self, head: nn.Linear) -> nn.Linear:
        weight = head.weight.numpy(force=True) / self._scaler.scale_
        return _linear(weight, head.bias.numpy(force=True) - weight @ self._scaler.mean_)


def balanced_erm(rows: Rows) -> tuple[nn.Module, str]:
    decay = rows.best(rows.balanced_path)
    return rows.for_raw_features(_balanced(LogisticRegression(max_iter=500), rows.whole, decay)), f"{decay:.0e}"


def tuned_thresholds(rows: Rows) -> tuple[nn.Module, str]:
    """Balanced ERM, with the ridge and a shift of each class's bias chosen together."""
    shifts = {decay: _best_shift(head, rows.validation) for decay, head in rows.balanced_path.items()}
    decay = rows.best({decay: shifted(head, shifts[decay]) for decay, head in rows.balanced_path.items()})
    head = _balanced(LogisticRegression(max_iter=500), rows.whole, decay)
    return rows.for_raw_features(shifted(head, shifts[decay])), f"{decay:.0e}"


def dfr(rows: Rows) -> tuple[nn.Module, str]:
    """Deep feature reweighting: the mean of logistic regressions on group-balanced subsamples.

    The penalty is L1, as published, or L2. With more than two classes it is L2, since liblinear then takes minutes.
    """
    random = np.random.default_rng(rows.seed)

    def average(split: Split, penalty: str, strength: float, subsamples: int) -> nn.Linear:
        members = [np.flatnonzero(split.groups == group) for group in split.groups.unique()]
        settings = {"l1_ratio": 1, "solver": "liblinear", "tol": 1e-2} if penalty == "L1" else {"warm_start": True}
        solver, fits = LogisticRegression(C=strength, random_state=rows.seed, **settings), []
        for _ in range(subsamples):
            chosen = [random.choice(group, min(map(len, members)), replace=False) for group in members]
            solver.fit(*(column.numpy() for column in take(split, np.concatenate(chosen))[:2]))
            fits.append(np.column_stack([solver.coef_, solver.intercept_]))
        mean = np.mean(fits, axis=0)
        return _linear(mean[:, :-1], mean[:, -1])

    grid = [("L2", strength) for strength in DFR_L2] + [("L1", strength) for strength in DFR_L1 if rows.classes == 2]
    chosen = rows.best({setting: average(rows.fitting, *setting, subsamples=2) for setting in grid})
    return rows.for_raw_features(average(rows.whole, *chosen, DFR_SUBSAMPLES)), f"{chosen[0]}, C {chosen[1]:g}"


def online_group_dro(rows: Rows) -> tuple[nn.Module, str]:
    """Sagawa et al.'s algorithm. A setting is the learning rate, ridge, weights' step size and group adjustment."""
    chosen = rows.best(dict(zip(ONLINE_GRID, _online(rows.fitting, ONLINE_GRID, rows), strict=True)))
    return rows.for_raw_features(_online(rows.whole, [chosen], rows)[0]), ", ".join(f"{value:g}" for value in chosen)


def optweights(rows: Rows) -> tuple[nn.Module, str]:
    """The `optweights` package's search for group weights, at balanced ERM's best ridge. It takes two classes."""
    from optweights.weight_searcher import WeightSearcher

    decay, count = rows.best(rows.balanced_path), int(rows.whole.groups.max()) + 1
    arrays = [
        array
        for inputs, targets, groups in (rows.fitting, rows.validation)
        for array in (inputs.double().numpy(), targets.numpy()[:, None], groups.numpy() + 1)
    ]
    model = LogisticRegression(penalty="l2", C=1 / (decay * len(rows.fitting.groups)), warm_start=True)
    even = dict.fromkeys(range(1, count + 1), 1 / count)
    with contextlib.redirect_stdout(io.StringIO()):
        searcher = WeightSearcher(*arrays, even, model, GDRO=True)
        found = searcher.optimize_weights(OPTWEIGHTS_STEPS, OPTWEIGHTS_RATE, 0.5, patience=5, verbose=False, eta_q=1.0)
    weights = np.array([found[group] for group in even])
    head = _balanced(LogisticRegression(max_iter=500), rows.whole, decay, weights)
    return rows.for_raw_features(head), f"{decay:.0e}, weights {weights.round(2).tolist()}"


def shifted(head: nn.Linear, shift: torch.Tensor) -> nn.Linear:
    return _linear(head.weight.numpy(force=True), (head.bias + shift).numpy(force=True))


def _balanced(solver: LogisticRegression, split: Split, decay: float, weights: np.ndarray | None = None) -> nn.Linear:
    """Each group has its share in `weights` of the loss, by default an equal one."""
    groups = split.groups.numpy()
    shares = ((1 if weights is None else weights) / np.bincount(groups))[groups]
    solver.set_params(C=1 / (decay * len(groups))).fit(split.inputs.numpy(), split.targets, shares / shares.mean())
    return _linear(solver.coef_, solver.intercept_)


@torch.no_grad()
def _best_shift(head: nn.Linear, split: Split) -> torch.Tensor:
    """Coordinate search over the classes' biases."""
    logits, members = head(split.inputs), F.one_hot(split.groups).float()
    shift = torch.zeros(logits.shape[1])
    trials = 2 * logits.std() * SHIFTS[SHIFTS.abs().argsort()]  # the smallest move wins a tie
    for moved in 3 * list(range(len(shift))):
        now = logits + shift
        others, rival = now.index_fill(1, torch.tensor(moved), -torch.inf).max(1)
        correct = torch.where(now[:, moved] + trials[:, None] > others, moved, rival) == split.targets
        shift[moved] += trials[(-(correct.float() @ members) / members.sum(0) / SOFTNESS).logsumexp(1).argmin()]
    return shift


def _online(split: Split, grid: list[tuple[float, ...]], rows: Rows) -> list[nn.Linear]:
    """Momentum SGD on group-balanced batches, with a cosine schedule. All settings are trained side by side."""
    torch.manual_seed(rows.seed)
    rate, decay, step_size, adjustment = torch.tensor(grid).T[:, :, None]
    features, sizes = F.pad(split.inputs, (0, 1), value=1.0), split.groups.bincount()
    heads = torch.zeros(len(grid), rows.classes, features.shape[1], requires_grad=True)
    velocity, log_weights = torch.zeros_like(heads), torch.zeros(len(grid), len(sizes))
    draws = torch.tensor(list(torch_ct.GroupBalancedSampler(split.groups, ONLINE_STEPS * ONLINE_BATCH)))
    for step, batch in enumerate(draws.split(ONLINE_BATCH)):
        logits = (heads.flatten(0, 1) @ features[batch].T).unflatten(0, (len(grid), -1))
        members = F.one_hot(split.groups[batch], len(sizes)).float()
        losses = F.cross_entropy(logits, split.targets[batch].expand(len(grid), -1), reduction="none")
        losses = losses @ (members / members.sum(0).clamp(min=1))
        log_weights += step_size * (losses.detach() + adjustment / sizes.sqrt())
        (gradient,) = torch.autograd.grad((log_weights.softmax(1) * losses).sum(), heads)
        with torch.no_grad():
            gradient[..., :-1] += decay[..., None] * heads[..., :-1]
            velocity.mul_(0.9).add_(gradient)
            heads.addcmul_(rate[..., None], velocity, value=-(1 + np.cos(np.pi * step / ONLINE_STEPS)) / 2)
    return [_linear(head[:, :-1], head[:, -1]) for head in heads.numpy(force=True)]


def _linear(weight: np.ndarray, bias: np.ndarray) -> nn.Linear:
    """A single logit becomes the second of two."""
    if len(weight) == 1:
        weight, bias = np.vstack([0 * weight, weight]), np.append(0, bias)
    head = nn.Linear(weight.shape[1], len(weight))
    head.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
    return head


PEERS = {
    "balanced ERM": balanced_erm,
    "tuned thresholds": tuned_thresholds,
    "DFR": dfr,
    "online group DRO": online_group_dro,
    "optweights": optweights,
}
