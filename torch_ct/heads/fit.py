"""A certified linear head on fixed features."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_ct.driver.ledger import Ledger
from torch_ct.dual.uncertainty import Uncertainty
from torch_ct.heads.options import FitOptions
from torch_ct.heads.report import accuracies_of, report_on, warn_of_large_means, warn_of_tiny_groups
from torch_ct.heads.result import Form, HeadFit, PathPoint
from torch_ct.heads.scoring import score
from torch_ct.heads.solving import FittedHead, HeadProblems
from torch_ct.heads.tuned import Tuner
from torch_ct.networks.head import HeadRun
from torch_ct.problem.arguments import Array, Folds, Numbers, Table, Weights, Writer
from torch_ct.problem.flags import active_autocast, ordinary_torch
from torch_ct.problem.limits import Limit, shared_positive
from torch_ct.problem.objective import per_group
from torch_ct.problem.weighting import group_weighting
from torch_ct.proof.certificate import Status
from torch_ct.proof.checker import labelled, warn_unless_certified
from torch_ct.rows.data import HeadData
from torch_ct.rows.features import Features
from torch_ct.rows.options import USUAL_IGNORE_INDEX
from torch_ct.rows.scaling import raw_layout, standardized_layout
from torch_ct.rows.tables import as_array
from torch_ct.tuning.inferred.inference import infer, rows_by_group
from torch_ct.tuning.options import TUNED_OR_1E_4
from torch_ct.tuning.scaling import tuned_layout


def fit_head(
    features: Table,
    targets: Table,
    groups: Table | None,
    loss: str | Callable[[Tensor, Tensor], Tensor] = "cross_entropy",
    weight_decay: float | Sequence[float] = TUNED_OR_1E_4,
    bias: bool = True,
    *,
    quantile: float | None = None,
    l1: float = 0.0,
    tune: bool = False,
    folds: Folds | None = None,
    floors: Mapping[Any, float] | None = None,
    limits: Limit | Iterable[Limit] | None = None,
    infer_groups: bool = False,
    bias_decay: float | None = None,
    tol: float = 1e-6,
    rtol: float = 1e-9,
    uncertainty: Uncertainty | None = None,
    offsets: Numbers | None = None,
    adjustment: float = 0.0,
    sample_weight: Array | None = None,
    class_weight: Numbers | Literal["balanced"] | None = None,
    label_smoothing: float = 0.0,
    standardize: bool = False,
    anchor: Weights | None = None,
    init: Weights | None = None,
    classes: Array | None = None,
    ignore_index: int | None = USUAL_IGNORE_INDEX,
    num_outputs: int | None = None,
    dtype: torch.dtype | None = None,
    validation: tuple[Table, Table, Table | None] | None = None,
    method: str = "auto",
    method_options: Mapping[str, Any] | None = None,
    smoothness: float | None = None,
    max_passes: int | None = None,
    max_seconds: float | None = None,
    writer: Writer | None = None,
    process_group: "dist.ProcessGroup | None" = None,
) -> HeadFit:
    """Fit the linear head with the lowest worst-group loss plus `weight_decay/2 |x - anchor|^2`, and certify it.

    x is the head's weight and bias. No input is changed. Ctrl-C returns the best head so far.

    Args:
        features: Rows x columns: a tensor, array, data frame (pandas, polars, Arrow), column of lists, sparse matrix
            or memory map. With a target for each token or pixel, examples x tokens x columns or examples x columns x
            height x width.
        targets: A class label of any type for each row; one-hot rows or probabilities; for "logistic" or "hinge", rows
            x labels with NaN for unknown; or numbers.
        groups: A label for each row or example; several columns of attributes, whose combinations are the groups; or
            a boolean rows x groups matrix, in which groups may overlap and a row in none is ignored.
        loss: "cross_entropy", "logistic", "hinge", "mse", "mae", "quantile", or a function of `(outputs, targets)` with
            a loss for each row. A function gets floats as they are, and other labels as positions in `classes`, with an
            output for each. If it takes only one output, it gets integers as they are. It is traced to prove that it is
            convex.
        weight_decay: The strength of the ridge. The lower bound rests on it, so it must be positive, unless `l1` is.
            Left out, it is 1e-4, but with `tune` it is searched for. What you pass with `tune`, even 1e-4, are the only
            candidates: a number or a sequence. With `validation` and no `tune`, a sequence holds the candidates, and a
            number stands for 13 of them, from 100,000 times it down to a tenth of it.
        bias: Whether the head has a bias.
        quantile: The level q of `loss="quantile"`, above 0 and below 1. That loss is `max(q * r, (q - 1) * r)` for `r =
            target - output`.
        l1: Adds `l1 * weight.abs().sum()`, which makes some weights exactly zero. `weight_decay` may then be 0.
        tune: Choose the columns' scaling, `weight_decay` and `offsets` for the best worst-group accuracy on unseen
            rows, from held-out predictions. For regression, multi-label targets and your own loss, it is the
            worst-group held-out loss. It contradicts `offsets`, `adjustment`, `uncertainty` and `standardize`.
        folds: With `tune`, the number of folds, by default 5. Or an id for each row or example: rows with one id are
            held out together. Up to ten ids are the folds themselves, and more are dealt into five. Or a splitter, such
            as scikit-learn's, or a list of `(train, test)` indices. Copies of a row are always held out together.
        floors: With `tune`, a mapping from groups to the least held-out accuracy that each must have. The goal is
            then the best accuracy over all rows that keeps them. A warning names the floors that were not met.
        limits: With `tune`, a `Limit` or a sequence of them, on the rates of `groups`. The goal is then the best
            accuracy over all rows at which each holds on held-out rows. A warning names those that were not met.
        infer_groups: With `tune` and class labels, protect groups that are not given. `groups` may be None, or hold
            None or NaN where unknown. The certificate is for the groups that were used, in `fit.inferred_groups`.
        bias_decay: The strength of the ridge on the bias, which must be positive. The default is `weight_decay`, and
            1e-8 with `tune` or where `weight_decay` is 0.
        tol, rtol: The fit is certified once `upper - lower` is at most `tol`, or at most `rtol * |upper|`.
        uncertainty: A `CVaR` or a penalty, to guard a mixture of groups rather than the single worst. Its default
            reference is each group's share of the total row weight, after `sample_weight` and `class_weight`.
        offsets: A number for each group, added to its loss: a sequence, or a mapping that may leave groups out.
        adjustment: Adds `adjustment / sqrt(n)` to the offset of a group of n rows.
        sample_weight: A weight for each row or example. A group's loss is the weighted mean over its rows.
        class_weight: "balanced", or a weight for each class, as a sequence or a mapping. Absent classes are ignored.
        label_smoothing: As in `F.cross_entropy`, also with `class_weight`. Under "logistic", targets move toward 1/2.
            No other loss takes it.
        standardize: Put the ridge on the weights of columns with mean 0 and deviation 1. The scaling is folded into
            the head, which takes raw features. Sparse features, or a head without a bias, are scaled but not centred.
        anchor: The head toward which the ridge pulls: an `nn.Linear`, its state dict, a list of its tensors or a flat
            vector. It is copied. The default is zero.
        init: The head from which the search starts, in the same forms. The default is `anchor`.
        classes: The label of each output. The default is the sorted labels that occur, or the names of the columns.
        ignore_index: Rows with this label, by default -100, add no class and no loss. None turns that off. In
            regression, -100 is a value like any other, unless you pass it here yourself.
        num_outputs: The width of the head, where the targets do not settle it. Integer labels then stand for outputs
            0, 1, 2, ..., whichever of them occur.
        dtype: The head's. The default is that of the features; float32 for a NumPy float16 array, and float64 for
            integers where the device has it.
        validation: `(features, targets, groups)`, on which `weight_decay` is chosen: by worst-group accuracy if each
            row has one class, and otherwise by worst-group loss. A data frame's columns are matched by name.
            With `tune`, these rows do the scoring instead of folds.
        method, method_options, smoothness: As in `GroupDROCertifier`.
        max_passes: The most passes over the data, for each candidate `weight_decay`. With `tune`, for the whole call.
            Every pass counts, but a call always makes enough of them to have a bound.
        max_seconds: The same in seconds.
        writer: A TensorBoard `SummaryWriter`, which gets the bounds and each group's loss and weight.
        process_group: Each rank passes its own rows, and all get the same result.

    Returns:
        A `HeadFit` with the head, its certificate and a report on each group. If the fit is not certified, its bounds
        still hold, and a warning says why.

    Examples:
        >>> import torch, torch_ct
        >>> X = torch.linspace(-1, 1, 40)[:, None]
        >>> labels = ["low"] * 20 + ["high"] * 20
        >>> fit = torch_ct.fit_head(X, labels, groups=["a", "b"] * 20, weight_decay=1e-2)
        >>> fit.certificate.certified, fit.predict([[-0.5], [0.5]]).tolist()
        (True, ['low', 'high'])
    """
    options = FitOptions(
        loss=loss, classes=classes, bias=bias, label_smoothing=label_smoothing, sample_weight=sample_weight,
        class_weight=class_weight, ignore_index=ignore_index, num_outputs=num_outputs, dtype=dtype,
        weight_decay=weight_decay, bias_decay=bias_decay, validation=validation, standardize=standardize,
        uncertainty=uncertainty, offsets=offsets, adjustment=adjustment, tune=tune, folds=folds, floors=floors,
        limits=limits, infer_groups=infer_groups, tol=tol, rtol=rtol, method=method, method_options=method_options,
        smoothness=smoothness, max_passes=max_passes, max_seconds=max_seconds, writer=writer,
        process_group=process_group, quantile=quantile, l1=l1,
    )  # fmt: skip
    ledger = Ledger(options.ranks, options.budget, writer)
    home = features.device if isinstance(features, Tensor | Features) else torch.device("cpu")
    autocast = None if isinstance(features, Features) else active_autocast(home).get(home.type)
    with ordinary_torch(home):
        data = HeadData(features, targets, groups, options.loss, options.ranks, infer_groups=infer_groups)
        held_out = None if validation is None else data.held_out(validation)
        inference = infer(data, held_out, options.tuning, ledger) if infer_groups and options.tuning else None
        if inference is not None:
            data, held_out = inference.data, inference.validation
        group_offsets = options.adjustment / np.sqrt(np.maximum(data.sizes, 1))
        group_offsets += 0.0 if offsets is None else per_group(offsets, data.names, "offsets", default=0.0)
        weighting = group_weighting(data.names, data.masses, uncertainty, group_offsets)
        dtype, device = dtype or data.features.dtype, data.losses.table.device
        if autocast is not None and dtype != torch.float64:  # the caller's block will run the head so
            data.features = replace(data.features, run=HeadRun(autocast, home))
        tuner = None if options.tuning is None else Tuner(data, held_out, options, ledger, inference)
        if tuner is not None:
            layout = tuned_layout(data, held_out, dtype)
        else:
            layout = standardized_layout(data, dtype) if standardize else raw_layout(data, dtype)
        settings = {
            "loss": loss if isinstance(loss, str) else "custom",
            "bias": bool(bias),
            "standardize": bool(standardize),
            "label_smoothing": float(label_smoothing),
            "weighted_rows": sample_weight is not None or class_weight is not None,
        }
        settings |= {} if quantile is None else {"quantile": float(quantile)}
        anchor = layout.read(anchor, "anchor", device)
        start = layout.round(anchor if init is None else layout.read(init, "init", device))
        if tuner is None:
            problems = HeadProblems(data, layout, weighting, anchor, settings, options.l1)
            fitted, path = _follow_path(problems, options, start, held_out)
            warn_of_tiny_groups(data, fitted.certificate)
        else:
            fitted, path = tuner.fit(layout, anchor, start, settings), ()
            group_offsets = tuner.offsets
        estimates = None if tuner is None else tuner.held_out
        report = report_on(data, fitted.hits, fitted.certificate, estimates, check_classes=not limits)
    certificate = labelled(fitted.certificate, fitted.head.parameters(), seconds=options.ranks.leaders(ledger.seconds))
    warn_unless_certified(certificate)
    warn_of_large_means(layout, certificate)
    return HeadFit(
        head=fitted.head,
        certificate=certificate,
        classes=None if data.targets.classes is None else as_array(data.targets.classes, "classes"),
        weight_decay=certificate.settings["weight_decay"],
        report=report.with_positive(shared_positive(options.tuning.limits if options.tuning else [])),
        path=path,
        offsets=dict(zip(data.names, group_offsets.tolist(), strict=True)),
        _form=Form.of(data),
        inferred_groups=rows_by_group(data) if infer_groups else None,
    )


def check_options(**keywords: Any) -> FitOptions:
    """Raise what `fit_head` would raise for these keywords whatever the data. `validation` is only compared to None."""
    arguments = inspect.signature(fit_head).bind(None, None, None, **keywords)
    arguments.apply_defaults()
    return FitOptions(**arguments.arguments)


def _follow_path(
    problems: HeadProblems, options: FitOptions, start: Tensor, held_out: HeadData | None
) -> tuple[FittedHead, tuple[PathPoint, ...]]:
    """Each fit starts from the one before. Without `held_out` there is one candidate, and no path. A collective."""
    path: list[PathPoint] = []
    for weight_decay in options.decays:
        ledger = Ledger(options.ranks, options.budget)
        fitted = problems.solve(weight_decay, options.bias_decay, start, options.controls, ledger)
        if held_out is None:
            return fitted, ()
        path.append(_validated(held_out, weight_decay, fitted))
        # With several labels a row, accuracy rewards a head that never says yes, so the loss decides.
        by_accuracy = held_out.targets.codes is not None
        if max(path, key=lambda point: (by_accuracy and point.worst_accuracy, -point.worst_loss)) is path[-1]:
            chosen = fitted
        if fitted.certificate.status is Status.INTERRUPTED:
            break
        start = fitted.x
    return chosen, tuple(path)


def _validated(held_out: HeadData, weight_decay: float, fitted: FittedHead) -> PathPoint:
    present = held_out.sizes > 0
    scores = score(held_out, fitted.head)
    worst_loss = float(scores.losses[present].max())
    if not held_out.targets.have_accuracy:
        return PathPoint(weight_decay, None, None, worst_loss, fitted.certificate)
    accuracies = np.nan_to_num(accuracies_of(held_out, scores.hits)[present])
    mean = float(np.average(accuracies, weights=held_out.sizes[present]))
    return PathPoint(weight_decay, float(accuracies.min()), mean, worst_loss, fitted.certificate)
