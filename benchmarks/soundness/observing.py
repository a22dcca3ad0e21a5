"""Run the user's model as the user would afterwards, and set what it computes beside a certificate."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

import torch_ct
from benchmarks.soundness.belongings import put_back
from benchmarks.soundness.cases import Case, stored
from benchmarks.soundness.judge import Claim
from benchmarks.soundness.models import autocast, exactly, matrix
from benchmarks.soundness.user import User

Forward = Callable[[np.ndarray], Tensor]  # from row numbers to outputs


def claim_of(case: Case, certificate: torch_ct.Certificate) -> Claim:
    """What the certificate says, without the model."""
    pinned = [1.0] * (case.entry == "constrained")
    weights = list(certificate.weights.values())
    return Claim(
        case,
        certificate.lower,
        certificate.upper,
        np.array(pinned + weights) if weights else None,
        np.array(pinned + certificate.settings["multiplier_caps"]) if pinned else case.high,
        certificate.status.value,
        certificate.convexity.value,
        certificate.gradient_calls + certificate.value_calls,
    )


def observed(
    claim: Claim,
    user: User,
    batches: Sequence[np.ndarray] | None = None,
    forward: Forward | None = None,
    losses: Callable[[], np.ndarray] | None = None,
) -> Claim:
    """The claim with the model's head, features and outputs, and the `losses` that the user's own code returns.

    A narrow dtype rounds differently in another batch, so `batches` are the rows as the user's code takes them.
    """
    case, options = user.case, user.case.options
    batches, forward = batches or user.batches(), forward or user.forward
    claim, readings = replace(claim, x=matrix(user.model.head), moved=user.moved()), []

    def run(tf32: bool, half: bool) -> tuple[np.ndarray, np.ndarray]:
        with _running(user, tf32, half) as features:
            outputs = [exactly(forward(batch)) for batch in batches]
        return np.concatenate(features), np.concatenate(outputs)

    has_tf32 = options.device.endswith("cuda") and case.dtype == "float32" and options.backbone is not None
    for tf32 in (True, False)[: 1 + has_tf32]:
        features, outputs = run(tf32, options.autocast in ("call", "closure"))
        with _running(user, tf32, options.autocast == "call"):
            own = replace(claim, outputs=outputs, losses=None if losses is None else losses())
        versions = [features]
        if options.autocast:
            versions.append(rounded(features, options.half))
        if options.autocast == "call":
            versions.append(run(tf32, half=False)[0])
        readings += [replace(own, case=claim.case.but(features=version)) for version in versions]
    return replace(readings[0], other_readings=tuple(readings[1:]))


def rounded(values: np.ndarray, dtype: str) -> np.ndarray:
    return values.astype(np.float16).astype(float) if dtype == "float16" else stored(values, dtype)


@contextmanager
def _running(user: User, tf32: bool, half: bool) -> Iterator[list[np.ndarray]]:
    """Eval mode, with TF32 at most in the frozen layers. It yields the features of each batch, as they come."""
    features: list[np.ndarray] = []
    with ExitStack() as stack, ExitStack() as in_head:

        def before_head(_: object, arguments: tuple[Tensor]) -> None:
            features.append(exactly(arguments[0]))
            in_head.enter_context(user.tf32(allowed=False))

        stack.enter_context(put_back(user.model))
        stack.callback(user.model.train)
        stack.enter_context(torch.no_grad())
        stack.enter_context(user.tf32(tf32))
        stack.enter_context(autocast(user.case.options, user.device, half))
        stack.enter_context(user.model.eval().register_forward_pre_hook(lambda *_: in_head.close()))
        stack.enter_context(user.model.head.register_forward_pre_hook(before_head))
        yield features
