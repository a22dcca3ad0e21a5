"""What the certifiers claim of a case: step by step, through a checkpoint, and after an edit."""

import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import torch_ct
from benchmarks.soundness.cases import Case
from benchmarks.soundness.judge import Claim
from benchmarks.soundness.user import BUDGET, User, linear, uncertainty

_SHORT_BUDGET = 400  # passes, for a non-convex problem, which may creep toward a stationary point
_FLOAT64_ERROR = 1e-12  # a certificate with a larger `relative_error` ran the model in its own dtype


def certifier_claims(case: Case, **options: Any) -> Iterator[Claim]:
    user, budget = User(case), _SHORT_BUDGET if case.options.rate_gap else BUDGET

    def claim(call: Callable[[], object]) -> Claim:
        with user.refusable():
            result = call()
        certificate = result if isinstance(result, torch_ct.Certificate) else certifier.certificate
        return user.claim(certificate, promoted=certificate.settings.get("relative_error", 0) < _FLOAT64_ERROR)

    with user.refusable():
        certifier = _certifier(user, **options)
    if case.options.certify:
        yield claim(lambda: certifier.certify(max_passes=budget))
    for _ in range(case.stop or 0):
        if certifier.done:
            break
        yield claim(certifier.step)
    if case.options.resume:
        torch.save(certifier.state_dict(), file := io.BytesIO())
        file.seek(0)
        user = User(case)
        certifier = _certifier(user, **options)
        yield claim(lambda: certifier.load_state_dict(torch.load(file, weights_only=True)))
    spent = certifier.certificate.gradient_calls + certifier.certificate.value_calls
    yield claim(lambda: certifier.solve(max_passes=max(budget - spent, 0)))
    if case.options.edit is None:
        return
    user.edit()
    if case.options.edit == "weight_decay":
        user.case = user.case.but(mu=3 * case.mu)
        certifier.weight_decay = _weight_decay(user.case)
    if case.options.edit != "head":  # a certificate names the head that it is about, and `matches` tells a change
        yield claim(lambda: certifier.certificate)
    yield claim(lambda: certifier.solve(max_passes=budget))


def _weight_decay(case: Case) -> Any:
    return case.mu if case.options.bias_decay is None else {"weight": case.mu, "head.bias": case.options.bias_decay}


def _certifier(user: User, **options: Any) -> Any:
    case, model = user.case, user.model
    options |= {"weight_decay": _weight_decay(case), "anchor": list(linear(case, case.anchor).parameters())}
    closures = {group: _closure(user, group) for group in range(len(case.scales))}
    if case.entry == "constrained":
        constraints = {group: (closures[group], -case.offsets[group]) for group in list(closures)[1:]}
        return torch_ct.ConstrainedCertifier(
            model, closures[0], constraints, max_multiplier=case.max_multiplier, **options
        )
    options |= {"uncertainty": uncertainty(case), "offsets": case.offsets}
    if case.entry == "from_loader":
        scale = float(case.scales[0])
        return torch_ct.GroupDROCertifier.from_loader(
            model, user.loader(), lambda outputs, targets: scale * user.row_losses(outputs, targets), **options
        )
    forms = {"sequence": list(closures.values()), "vector": lambda: user.group_losses(model(user.inputs))}
    return torch_ct.GroupDROCertifier(model, forms.get(case.entry, closures), **options)


def _closure(user: User, group: int) -> Callable[[], Any]:
    case, model = user.case, user.model
    rows, scale = np.flatnonzero(case.members[:, group]), float(case.scales[group])
    parts = [torch.tensor(part) for part in np.array_split(rows, 1 + (case.entry == "pieces"))]
    view = model.head.weight[:] if case.options.trap == "view" else None

    def forward(part: Tensor) -> Tensor:
        inputs = user.inputs[part]
        return model(inputs) if view is None else F.linear(model.backbone(inputs), view, model.head.bias)

    def pieces() -> Iterator[Tensor]:
        return (scale / len(rows) * user.row_losses(forward(part), user.targets[part]).sum() for part in parts)

    def miss_rate(of: int) -> Tensor:
        part = torch.tensor(case.members[:, of])
        return ((1 - 2 * user.targets[part]) * forward(part)[:, 0]).sigmoid().mean()

    if case.options.rate_gap and group == len(case.scales) - 1:
        return lambda: scale * (miss_rate(group) - miss_rate(0))
    return pieces if case.entry == "pieces" else lambda: next(pieces())
