"""What `fit_head`, `refit_head` and `HeadGap` claim of a case."""

import io
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F

import torch_ct
from benchmarks.soundness.cases import Case
from benchmarks.soundness.habits import hidden_zero
from benchmarks.soundness.judge import Claim, restated
from benchmarks.soundness.models import linear, matrix
from benchmarks.soundness.observing import claim_of, observed
from benchmarks.soundness.reference import EXTENDED
from benchmarks.soundness.user import BUDGET, User, uncertainty

_IGNORED = -100


def fit_head(case: Case, **options: Any) -> Claim:
    user, extra = User(case), case.options.ignored_rows
    features, targets, groups = (torch.cat([part, part[:extra]]) for part in (user.inputs, user.targets, user.groups))
    if extra:
        targets[-extra:], options["ignore_index"] = _IGNORED, _IGNORED
    validation = _in_storage(features, case.options.storage), targets, groups
    options |= _fit_options(user, validation) | {"bias": case.bias}
    with user.calling():
        fit = torch_ct.fit_head(_in_storage(features.to(user.device), case.options.storage), targets, groups, **options)
        fit = _as_kept(case, fit)
    user.model.head, user.device = fit.head, fit.head.weight.device
    return _claim_of_fit(user, fit)


def refit_head(case: Case, **options: Any) -> Claim:
    """With a cache, it is the second call's claim."""
    user, has_cache = User(case), case.options.cache
    options |= _fit_options(user, user.loader())
    with TemporaryDirectory(ignore_cleanup_errors=True) if has_cache else nullcontext() as folder:
        for _ in range(1 + has_cache):
            with user.calling():
                fit = _as_kept(case, torch_ct.refit_head(user.model, user.loader(), cache=folder, **options))
    return _claim_of_fit(user, fit)


def head_gap_claims(case: Case) -> Iterator[Claim]:
    """One claim before the edit and one after it, with the bounds that the gap's writer was given."""
    user, writer = User(case), _Writer()
    options = {"offsets": case.offsets, "loss": _loss(case, user.device), "tol": case.tol}
    options |= {"quantile": case.options.quantile, "l1": case.options.l1}
    with user.calling():
        head_gap = torch_ct.HeadGap(user.model, user.loader(), case.mu, writer=writer, **options)
    for _ in range(1 if case.options.edit is None else 2):
        with user.calling():
            gap = head_gap()
        lower, upper = writer.scalars["head_gap/lower"], writer.scalars["head_gap/upper"]
        if not gap >= upper - lower:
            raise AssertionError(f"the head gap {gap} is less than that of its own bounds, {upper - lower}")
        now = user.case.but(anchor=0 * user.case.anchor)
        claim = observed(Claim(now, lower, upper, None, case.high, "measured", "unstated", 0), user)
        data = claim.case.features, now.targets, user.groups
        on_host = options | {"loss": _loss(case, "cpu")}
        rival = matrix(torch_ct.fit_head(*data, weight_decay=case.mu, bias=now.bias, max_passes=BUDGET, **on_host).head)
        yield restated(claim, rival=rival)
        user.edit()


class _Writer:
    def __init__(self) -> None:
        self.scalars: dict[str, float] = {}

    def add_scalar(self, tag: str, value: float, *_: Any, **__: Any) -> None:
        self.scalars[tag] = float(value)

    def add_text(self, *_: Any, **__: Any) -> None: ...

    def flush(self) -> None: ...


def _loss(case: Case, device: torch.device | str) -> Any:
    """Huber's loss is the user's own function, and holds a tensor on the device of the features."""
    one = torch.ones(1, dtype=torch.int8, device=device)

    def huber(outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        losses = one * F.huber_loss(outputs, targets, reduction="none")
        if "hidden_choice" in case.options.habits:
            return losses + hidden_zero(outputs.reshape(len(outputs), -1), case.seed).reshape(losses.shape)
        return losses

    return huber if case.loss == "huber" else case.loss


def _fit_options(user: User, validation: Any) -> dict[str, Any]:
    case, options = user.case, user.case.options
    as_drawn = ("standardize", "bias_decay", "label_smoothing", "sample_weight", "class_weight", "adjustment", "tune")
    given = {name: getattr(options, name) for name in (*as_drawn, "quantile", "l1")} | {
        "loss": _loss(case, user.device if options.storage == "tensor" else "cpu"),
        "validation": validation if options.validation else None,
        "anchor": linear(case, case.anchor),
        "init": linear(case, case.start),
    }
    if options.tune:
        return given | _search_options(case)
    weight_decay = [10 * case.mu, case.mu] if options.validation else case.mu
    return given | {"weight_decay": weight_decay, "uncertainty": uncertainty(case), "offsets": case.offsets}


def _search_options(case: Case) -> dict[str, Any]:
    options, rows = case.options, np.arange(len(case.targets))
    pairs = [(rows[rows % 3 != part], rows[rows % 3 == part]) for part in range(2)]
    given = {"folds": {None: None, "count": 3, "ids": rows % 4, "pairs": pairs}[options.folds]}
    if options.limits == "floors":
        return given | {"floors": {0: 0.6}}
    if options.limits is not None:
        bound = {"selection_rate": {"ratio": 0.8}, "precision": {"at_least": 0.7}}.get(options.limits, {"gap": 0.1})
        return given | {"limits": [torch_ct.Limit(options.limits, **bound)]}
    return given | {"infer_groups": options.infer_groups is not None}


def _as_kept(case: Case, fit: torch_ct.HeadFit) -> torch_ct.HeadFit:
    if not case.options.saved:
        return fit
    fit.save(file := io.BytesIO())
    file.seek(0)
    return torch_ct.HeadFit.load(file)


def _claim_of_fit(user: User, fit: torch_ct.HeadFit) -> Claim:
    """The problem has the values that the fit says it chose."""
    case, settings = user.case, fit.certificate.settings
    if case.options.tune or case.options.validation:
        case = case.but(mu=fit.weight_decay)
    if case.options.infer_groups:
        rows = np.arange(len(case.targets))
        members = np.column_stack([np.isin(rows, fit.inferred_groups[group]) for group in fit.certificate.weights])
        ones = np.ones(members.shape[1])
        case = case.but(members=members, scales=ones, low=0 * ones, high=ones, reference=ones / len(ones))
    if case.options.tune:
        case = case.but(
            options=replace(case.options, bias_decay=settings["bias_decay"]),
            offsets=np.array([fit.offsets[group] for group in fit.certificate.weights]),
            scaling=(np.array(settings["shift"] or 0.0), np.array(settings["scale"])),
        )
    if settings.get("cell_weights") is not None:
        case = _reweighted(case, np.array(settings["cell_weights"]))
    claim = observed(claim_of(case, fit.certificate), user)
    return claim if settings.get("bias_shift") is None else _unshifted(claim, np.array(settings["bias_shift"]))


def _reweighted(case: Case, cell_weights: np.ndarray) -> Case:
    """Each row counts by the weight of its group and class, and under a negative one for the other class."""
    options, classes = case.options, case.targets.astype(int)
    factors = cell_weights[case.members.argmax(1), classes].astype(EXTENDED)
    weights = np.abs(factors) * (1 if options.sample_weight is None else options.sample_weight)
    weights *= 1 if options.class_weight is None else options.class_weight[classes]
    options = replace(options, sample_weight=weights, class_weight=None)
    return case.but(options=options, targets=np.where(factors < 0, 1 - case.targets, case.targets))


def _unshifted(claim: Claim, bias_shift: np.ndarray) -> Claim:
    """The losses are those of the outputs less the shift."""
    x, others = claim.x.astype(EXTENDED), tuple(_unshifted(other, bias_shift) for other in claim.other_readings)
    x[:, -1] -= bias_shift
    return replace(claim, x=x, outputs=claim.outputs - bias_shift.astype(EXTENDED), other_readings=others)


def _in_storage(features: torch.Tensor, storage: str) -> Any:
    if storage == "tensor":
        return features
    if storage == "sparse_tensor":
        return features.cpu().to_sparse()
    array = features.cpu().numpy()
    if storage == "array":
        return np.asfortranarray(array)
    rows, width = array.shape  # each entry is stored twice, as two halves, and the columns are out of order
    halves, columns = np.tile(array[:, ::-1] / 2, 2).ravel(), np.tile(np.arange(width)[::-1], 2 * rows)
    return scipy.sparse.csr_matrix((halves, columns, 2 * width * np.arange(rows + 1)), shape=array.shape)
