"""A certified linear head on fixed features."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ct.bounds.certificate import Certificate, Status
from torch_ct.driver.certificates import warn_unless_certified
from torch_ct.driver.run import Controls
from torch_ct.dual.uncertainty import Uncertainty
from torch_ct.heads.data import HeadData, LossOptions
from torch_ct.heads.layout import HeadLayout, column_statistics
from torch_ct.heads.report import GroupReport, warn_of_tiny_groups
from torch_ct.heads.result import HeadFit, PathPoint
from torch_ct.heads.solving import HeadProblems
from torch_ct.methods.choice import MethodChoice
from torch_ct.monitor.board import Board
from torch_ct.oracles.distributed.ranks import Ranks
from torch_ct.oracles.precision import ordinary_torch
from torch_ct.problem.hashing import hash_tensors
from torch_ct.problem.labels import as_array
from torch_ct.problem.objective import per_group
from torch_ct.problem.regularizer import decay
from torch_ct.problem.tolerance import Budget, Tolerance, number
from torch_ct.problem.weighting import group_weighting

_PATH = 10.0 ** (np.arange(10, -3, -1) / 2)  # multiples of a single weight_decay, when there is validation data


def fit_head(
    features: Any,
    targets: Any,
    groups: Any,
    loss: str | Callable[[Tensor, Tensor], Tensor] = "cross_entropy",
    weight_decay: float | Sequence[float] = 1e-4,
    bias: bool = True,
    *,
    bias_decay: float | None = None,
    tol: float = 1e-6,
    rtol: float = 1e-9,
    uncertainty: Uncertainty | None = None,
    offsets: Any = None,
    adjustment: float = 0.0,
    sample_weight: Any = None,
    class_weight: Any = None,
    label_smoothing: float = 0.0,
    standardize: bool = False,
    anchor: Any = None,
    init: Any = None,
    classes: Any = None,
    ignore_index: int | None = -100,
    num_outputs: int | None = None,
    dtype: torch.dtype | None = None,
    validation: tuple[Any, Any, Any] | None = None,
    method: str = "auto",
    method_options: Mapping[str, Any] | None = None,
    smoothness: float | None = None,
    max_passes: int | None = None,
    max_seconds: float | None = None,
    writer: Any = None,
    process_group: Any = None,
) -> HeadFit:
    """Fit the linear head with the lowest worst-group loss plus `weight_decay/2 |x - anchor|^2`, bias included.

    `features` is dense, sparse or memory-mapped, and is never changed. `groups` is a label per row, or a boolean
    rows x groups matrix. `loss` is "cross_entropy", "logistic", "mse", or a function of (outputs, targets) with a
    loss per row. With `validation=(features, targets, groups)`, `weight_decay` is chosen by worst-group accuracy, and
    the budget applies to each candidate. Ctrl-C returns the best head so far. docs/api.md describes every option.
    """
    began = time.perf_counter()
    ranks, tolerance = Ranks(process_group), Tolerance.parse(tol, rtol)
    choice, budget = (
        MethodChoice.parse(method, method_options, smoothness),
        Budget.parse(max_passes, max_seconds, final=True),
    )
    decays, adjustment = _decays(weight_decay, validation), number(adjustment, "adjustment", zero=True)
    if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise TypeError(f"dtype must be a floating torch dtype; got {dtype!r}")
    if bias_decay is not None and not bias:
        raise ValueError("bias_decay applies only to a head with a bias")
    bias_decay = None if bias_decay is None else decay(bias_decay, "bias_decay")
    controls = Controls(tolerance, choice, Board(writer) if writer is not None and ranks.leads else None)
    with ordinary_torch(features.device if isinstance(features, Tensor) else torch.device("cpu")):
        options = LossOptions(
            loss, classes, bool(bias), label_smoothing, sample_weight, class_weight, ignore_index, num_outputs
        )
        data = HeadData(features, targets, groups, options, ranks)
        held_out = None if validation is None else data.held_out(validation)
        shift = adjustment / np.sqrt(np.maximum(data.sizes, 1))
        shift += 0.0 if offsets is None else per_group(offsets, data.names, "offsets", default=0.0)
        weighting = group_weighting(data.names, data.masses, uncertainty, shift)
        layout, device = _layout(data, held_out, dtype, standardize), data.losses.table.device
        settings = {"loss": loss if isinstance(loss, str) else "custom", "bias": bool(bias)}
        settings |= {"standardize": bool(standardize), "label_smoothing": float(label_smoothing)}
        settings |= {"weighted_rows": sample_weight is not None or class_weight is not None}
        problems = HeadProblems(data, layout, weighting, layout.read(anchor, "anchor", device), settings)
        x = layout.round(problems.anchor if init is None else layout.read(init, "init", device))
        path: list[PathPoint] = []
        for mu in decays:
            run = problems.run(mu, bias_decay, x, controls)
            run.count(value_calls=data.targets.codes is not None)  # the pass that scores the head
            result = run.solve(budget)
            x, certificate = result.x, result.certificate
            if held_out is not None:
                path.append(_score(held_out, mu, x, certificate))
            if not path or max(path, key=_merit) is path[-1]:
                chosen = mu, x, certificate
            if certificate.status is Status.INTERRUPTED:
                break
        mu, x, certificate = chosen
        head, report = layout.build(x, data.features.device), GroupReport(certificate, data.sizes, data.accuracies(x))
        warn_of_tiny_groups(data, certificate)
    seconds = ranks.gather(time.perf_counter() - began)[0]
    certificate = replace(certificate, parameter_hash=hash_tensors(head.parameters()), seconds=seconds)
    warn_unless_certified(certificate)
    names = None if data.targets.classes is None else as_array(data.targets.classes, "classes")
    return HeadFit(head, certificate, names, mu, report, tuple(path))


def _decays(weight_decay: Any, validation: Any) -> list[float]:
    """The candidates, strongest first."""
    if np.ndim(weight_decay) == 0:
        mu = decay(weight_decay, "weight_decay")
        return [mu] if validation is None else (mu * _PATH).tolist()
    if validation is None or not len(weight_decay):
        raise ValueError("weight_decay must be one number, or a nonempty sequence along with validation=")
    return sorted({decay(mu, "weight_decay") for mu in weight_decay}, reverse=True)


def _layout(data: HeadData, held_out: HeadData | None, dtype: torch.dtype | None, standardize: bool) -> HeadLayout:
    head, table = data.losses, data.losses.table
    layout = HeadLayout(head.outputs, table.width, head.bias, dtype or data.features.dtype)
    if not standardize:
        return layout
    mean, scale = column_statistics(table, data.ranks)
    tables = [table] if held_out is None else [table, held_out.losses.table]
    # Centring needs a bias to fold into, and would fill a sparse matrix.
    shift = mean if head.bias and not any(part.is_sparse for part in tables) else None
    for part in tables:
        part.standardize(shift, scale)
    return replace(layout, shift=shift, scale=scale)


def _score(held_out: HeadData, mu: float, x: Tensor, certificate: Certificate) -> PathPoint:
    x, present = x.to(held_out.losses.table.device), held_out.sizes > 0
    worst_loss = float(held_out.ranks.sum(held_out.losses.values(x)).cpu().numpy()[present].max())
    accuracies = held_out.accuracies(x)
    if accuracies is None:
        return PathPoint(mu, None, None, worst_loss, certificate)
    mean = float(np.average(accuracies, weights=held_out.sizes))
    return PathPoint(mu, float(accuracies[present].min()), mean, worst_loss, certificate)


def _merit(point: PathPoint) -> tuple[float, float]:
    return point.worst_accuracy or 0.0, -point.worst_loss
