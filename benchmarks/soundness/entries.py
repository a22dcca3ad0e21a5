"""Hand a case to torch_ct through its public names, as a user would, and collect what it claims."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torch_ct
from benchmarks.soundness.cases import Case
from benchmarks.soundness.judge import Claim

BUDGET = 5000  # passes
ROW_LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "cross_entropy": lambda scores, targets: F.cross_entropy(scores, targets, reduction="none"),
    "logistic": lambda scores, targets: F.binary_cross_entropy_with_logits(scores, targets, reduction="none"),
    "mse": lambda scores, targets: F.mse_loss(scores, targets, reduction="none"),
    "huber": lambda scores, targets: F.huber_loss(scores, targets, reduction="none"),
    "linear": lambda scores, targets: -scores * targets,
}
_UNCERTAINTIES = {
    "cvar": torch_ct.CVaR,
    "chi_square": torch_ct.ChiSquarePenalty,
    "l1": torch_ct.L1Penalty,
    "kl": torch_ct.KLPenalty,
}


def claims(case: Case, **options: Any) -> Iterator[Claim]:
    """The claims up to the case's stopping point, and then the last one. A certifier makes one at every step."""
    options = {"tol": case.tol, "method": case.method, "method_options": case.method_options} | options
    if case.entry in ("fit_head", "saddle"):
        for passes in [BUDGET] if case.stop is None else [case.stop, BUDGET]:
            yield (_fit_head if case.entry == "fit_head" else _solve_saddle)(case, max_passes=passes, **options)
        return
    model = _linear(case, case.start, getattr(torch, case.dtype))
    certifier = _certifier(case, model, **options)
    for _ in range(case.stop or 0):
        if certifier.done:
            break
        certifier.step()
        yield _claim(case, certifier.certificate, _matrix(model))
    spent = certifier.certificate.gradient_calls + certifier.certificate.value_calls
    yield _claim(case, certifier.solve(max_passes=max(BUDGET - spent, 0)), _matrix(model))


def _fit_head(case: Case, **options: Any) -> Claim:
    features, targets = _data(case)
    fit = torch_ct.fit_head(
        features,
        targets,
        case.members.argmax(1) if (case.members.sum(1) == 1).all() else case.members,
        ROW_LOSSES["huber"] if case.loss == "huber" else case.loss,
        case.mu,
        case.bias,
        uncertainty=_uncertainty(case),
        offsets=case.offsets,
        anchor=_linear(case, case.anchor),
        init=_linear(case, case.start),
        **options,
    )
    return _claim(case, fit.certificate, _matrix(fit.head))


def _certifier(case: Case, model: nn.Linear, **options: Any) -> Any:
    features, targets = _data(case)
    options |= {"weight_decay": case.mu, "anchor": _linear(case, case.anchor)}

    def closure(group: int) -> Callable[[], Any]:
        rows = np.flatnonzero(case.members[:, group])
        share = float(case.scales[group]) / len(rows)
        parts = [(features[part], targets[part]) for part in np.array_split(rows, 1 + (case.entry == "pieces"))]

        def pieces() -> Iterator[Tensor]:
            return (share * ROW_LOSSES[case.loss](model(x).squeeze(1), y).sum() for x, y in parts)

        return pieces if case.entry == "pieces" else lambda: next(pieces())

    closures = {group: closure(group) for group in range(len(case.scales))}
    if case.entry == "constrained":
        constraints = {group: (closures[group], -case.offsets[group]) for group in list(closures)[1:]}
        return torch_ct.ConstrainedCertifier(
            model, closures[0], constraints, max_multiplier=case.max_multiplier, **options
        )
    means = _means(case)
    forms = {"sequence": list(closures.values()), "vector": lambda: means(model(features), targets)}
    return torch_ct.GroupDROCertifier(
        model, forms.get(case.entry, closures), uncertainty=_uncertainty(case), offsets=case.offsets, **options
    )


def _solve_saddle(case: Case, **options: Any) -> Claim:
    dtype, targets, means = getattr(torch, case.dtype), _data(case)[1], _means(case)
    design = torch.tensor(case.design, dtype=dtype)
    offsets, anchor, p = map(torch.tensor, (case.offsets, case.anchor, case.reference))
    penalty = {
        "l1": lambda y: (y - p).abs().sum(),
        "chi_square": lambda y: (y - p).square().sum() / 2,
        "kl": lambda y: torch.xlogy(y, y / p).sum(),
    }.get(case.dual, lambda y: 0.0)

    def f(x: Tensor, y: Tensor) -> Tensor:
        ridge = case.mu / 2 * (x - anchor).square().sum()
        return (y * (means(design @ x.T, targets) + offsets)).sum() + ridge - case.strength * penalty(y)

    project = {
        "box": lambda x: x.clamp(-case.radius, case.radius),
        "ball": lambda x: x / (x.norm() / case.radius).clamp(min=1),
    }.get(case.region)
    start = torch.tensor(case.start, dtype=dtype)
    result = torch_ct.solve_saddle(f, start, _domain(case), case.mu, project=project, **options)
    return _claim(case, result.certificate, result.x.double().numpy())


def _domain(case: Case) -> Any:
    count = len(case.low)
    if case.dual == "cvar":
        rows = np.vstack([np.eye(count), -np.eye(count), np.ones(count), -np.ones(count)])
        return torch_ct.Polytope(rows, [*case.high, *case.low, 1, -1])
    if case.dual == "polytope":
        return torch_ct.Polytope(case.A, case.b)
    return torch_ct.Box(case.low, case.high) if case.dual == "box" else torch_ct.Simplex(count)


def _uncertainty(case: Case) -> Any:
    return None if case.dual == "simplex" else _UNCERTAINTIES[case.dual](case.strength, reference=case.reference)


def _data(case: Case) -> tuple[Tensor, Tensor]:
    dtype = getattr(torch, case.dtype)
    kind = torch.int64 if case.loss == "cross_entropy" else dtype
    return torch.tensor(case.features, dtype=dtype), torch.tensor(case.targets, dtype=kind)


def _means(case: Case) -> Callable[[Tensor, Tensor], Tensor]:
    shares = torch.tensor(case.members * case.scales / case.members.sum(0))
    return lambda scores, targets: ROW_LOSSES[case.loss](scores.squeeze(1), targets).double() @ shares


def _linear(case: Case, x: np.ndarray, dtype: torch.dtype = torch.float64) -> nn.Linear:
    width = case.features.shape[1]
    layer = nn.Linear(width, len(x), case.bias, dtype=dtype)
    layer.weight.data = torch.tensor(x[:, :width], dtype=dtype)
    if case.bias:
        layer.bias.data = torch.tensor(x[:, width].tolist(), dtype=dtype)
    return layer


def _matrix(layer: nn.Linear) -> np.ndarray:
    return torch.column_stack(list(layer.parameters())).detach().double().numpy()


def _claim(case: Case, certificate: torch_ct.Certificate, x: np.ndarray) -> Claim:
    pinned = [1.0] * (case.entry == "constrained")
    weights = [certificate.weights[group] for group in sorted(certificate.weights)]
    return Claim(
        certificate.lower,
        certificate.upper,
        x,
        np.array(pinned + weights) if weights else None,
        np.array(pinned + certificate.settings["multiplier_caps"]) if pinned else case.high,
        certificate.status.value,
        certificate.convexity.value,
        certificate.gradient_calls + certificate.value_calls,
    )
