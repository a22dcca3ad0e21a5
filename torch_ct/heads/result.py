"""What `fit_head` and `refit_head` return."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.driver.ranks import Ranks
from torch_ct.heads import stored
from torch_ct.heads.evaluation import Evaluation, Tally
from torch_ct.heads.raw_inputs import RawInputs
from torch_ct.heads.report import GroupReport, GroupRow
from torch_ct.networks.note import note_labels
from torch_ct.problem.arguments import Table
from torch_ct.problem.flags import ordinary_torch
from torch_ct.problem.rates import Rate, check_confidence
from torch_ct.proof.certificate import Certificate, Convexity, Status
from torch_ct.rows.data import HeadData
from torch_ct.rows.features import Features, Schema
from torch_ct.rows.labels import NAME_CLASSES
from torch_ct.rows.options import USUAL_IGNORE_INDEX, LossOptions, is_explicit
from torch_ct.rows.reading import Labels
from torch_ct.rows.tables import as_array, column_names, in_order_of, warn_if_misaligned
from torch_ct.rows.targets import Kind, decide
from torch_ct.tuning.copies import fingerprints, originals


@dataclass(frozen=True)
class PathPoint:
    """One candidate `weight_decay`, scored on the validation data.

    Attributes:
        weight_decay: The candidate.
        worst_accuracy: The lowest accuracy of a validation group. None for regression and soft targets.
        mean_accuracy: The groups' accuracies, weighted by their sizes. None in the same cases.
        worst_loss: The highest mean loss of a validation group.
        certificate: That of this candidate's fit, on the training data.

    Examples:
        >>> import torch, torch_ct
        >>> X = torch.linspace(-1, 1, 40)[:, None]
        >>> data = X, X[:, 0] > 0, ["a", "b"] * 20
        >>> fit = torch_ct.fit_head(*data, weight_decay=[1.0, 0.01], validation=data)
        >>> [(point.weight_decay, point.worst_accuracy) for point in fit.path]
        [(1.0, 1.0), (0.01, 1.0)]
    """

    weight_decay: float
    worst_accuracy: float | None
    mean_accuracy: float | None
    worst_loss: float
    certificate: Certificate


@dataclass(frozen=True)
class Form:
    """How the training data looked, so that new features are read alike and predictions look like its targets."""

    schema: Schema = field(default_factory=Schema)
    kind: Kind = "classes"
    vector_targets: bool = True
    ignore_index: int | None = -100
    own_loss: Callable[[Tensor, Tensor], Tensor] | None = None
    raw_inputs: RawInputs | None = None
    ignores_on_purpose: bool = False
    target_columns: list[Hashable] | None = None

    @classmethod
    def of(cls, data: HeadData) -> "Form":
        loss, ignored = data.options.loss, data.options.ignore_index
        return cls(
            data.features.schema,
            data.targets.kind,
            data.vector_targets,
            None if ignored is None else int(ignored),
            loss if callable(loss) else None,
            ignores_on_purpose=is_explicit(ignored),
            target_columns=data.target_columns,
        )

    @property
    def ignored(self) -> int | None:
        """`ignore_index` as the fit was given it."""
        is_usual = self.ignore_index == USUAL_IGNORE_INDEX and not self.ignores_on_purpose
        return USUAL_IGNORE_INDEX if is_usual else self.ignore_index

    def __getstate__(self) -> dict[str, Any]:
        """Without the user's loss, which is code: no file holds it, and pickle cannot hold a lambda."""
        return vars(self) | {"own_loss": None}


@dataclass(frozen=True)
class HeadFit:
    """A fitted head, with its certificate.

    Attributes:
        head: An `nn.Linear` on the raw features, on their device. Any scaling is folded into it.
        certificate: Bounds on the best training objective, and on this head's.
        classes: Output i stands for `classes[i]`, and a single positive output for `classes[1]`. None for regression,
            and for multi-label targets without names.
        weight_decay: The one that was given, or chosen.
        report: A `GroupReport`, with each group's size, loss, accuracy and weight.
        path: Without `tune`, a `PathPoint` for each candidate `weight_decay` that was scored on `validation`.
        offsets: What was added to each group's loss in the objective, whether given or chosen, `adjustment` included.
        inferred_groups: With `infer_groups`, each group that was used, with the indices of its rows or, after
            `refit_head`, of its examples. Otherwise None.

    Examples:
        >>> import torch, torch_ct
        >>> X = torch.linspace(-1, 1, 40)[:, None]
        >>> fit = torch_ct.fit_head(X, ["no"] * 20 + ["yes"] * 20, ["a", "b"] * 20, offsets={"b": 0.5})
        >>> fit.head, fit.classes.tolist(), fit.offsets
        (Linear(in_features=1, out_features=2, bias=True), ['no', 'yes'], {'a': 0.0, 'b': 0.5})
        >>> fit.predict_proba([[-1.0], [1.0]]).round(2).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
        >>> fit.evaluate([[-0.5], [0.5]], ["no", "no"], ["new", "new"])["new"].accuracy
        0.5
        >>> fit.save("fit.pt")
        >>> torch_ct.HeadFit.load("fit.pt").predict([[-0.5], [0.5]]).tolist()
        ['no', 'yes']
    """

    head: nn.Linear
    certificate: Certificate
    classes: np.ndarray | None
    weight_decay: float
    report: GroupReport
    path: tuple[PathPoint, ...]
    offsets: Mapping[Hashable, float] = field(default_factory=dict)
    _form: Form = field(default_factory=Form, repr=False)
    inferred_groups: Mapping[Hashable, np.ndarray] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        note_labels(self.head, self.classes, self._form.ignored, self.certificate.settings)

    def predict(self, features: Table) -> np.ndarray:
        """Predict the targets of new rows.

        Args:
            features: In any form that `fit_head` takes, read a chunk at a time. After a fit on a data frame, columns
                are matched by name, also in dicts and Series. After `refit_head`, they are what enters the head.

        Returns:
            A NumPy array: each row's label; for multi-label targets, rows x labels of 0 and 1; and for regression, or
            a loss of your own that has no classes, the head's outputs. Tokens or pixels keep their axes.
        """
        kind = self._form.kind
        if kind == "values":
            outputs = self._map(features, _widened)
            return outputs[..., 0] if self._form.vector_targets and outputs.shape[-1] == 1 else outputs
        decisions = self._map(features, lambda outputs: decide(outputs, kind))
        return self.classes[decisions] if kind == "classes" and self.classes is not None else decisions

    def predict_proba(self, features: Table) -> np.ndarray:
        """Predict probabilities for new rows. They reflect the weights that the fit gave to the groups and classes.

        The outputs are taken as logits. With a loss of your own, the results may be only scores. A fit with
        `loss="hinge"` refuses.

        Args:
            features: As in `predict`.

        Returns:
            A NumPy array, rows x classes in the order of `classes`, with two columns for a single logistic output.
            For multi-label targets, rows x labels: the probability of each.
        """
        if self._form.kind == "values":
            raise ValueError("this head predicts numbers rather than classes, so it has no probabilities; use predict")
        if self.certificate.settings["loss"] == "hinge":
            raise ValueError(
                "loss='hinge' gives margins rather than probabilities, so its fit has no predict_proba. Use predict, "
                "or call fit.head for the margins, or fit with loss='logistic'."
            )
        if self._form.kind == "multilabel":
            return self._map(features, lambda outputs: _widened(outputs).sigmoid())
        if self.head.out_features == 1:
            return self._map(features, lambda outputs: _widened(torch.cat([-outputs, outputs], 1)).sigmoid())
        return self._map(features, lambda outputs: _widened(outputs).softmax(1))

    def evaluate(
        self,
        features: Table,
        targets: Table,
        groups: Table,
        confidence: float = 0.95,
        *,
        loss: str | Callable[[Tensor, Tensor], Tensor] | None = None,
        quantile: float | None = None,
    ) -> Evaluation:
        """Score the head on each group of rows that it has not seen, as `torch_ct.evaluate` scores a model.

        Args:
            features: As in `predict`.
            targets: As in `fit_head`. They are read with this fit's `classes` and `ignore_index`.
            groups: As in `fit_head`. They need not be the groups of the fit.
            confidence: The least chance that every group's interval holds its true accuracy.
            loss: The default is the fit's, without weights or smoothing. A saved fit needs your own function again.
            quantile: The level of `loss="quantile"`. The default is the fit's.

        Returns:
            An `Evaluation`, which maps each group to its figures and prints as a table.
        """
        check_confidence(confidence)
        warn_if_misaligned(features=features, targets=targets, groups=groups)
        options, tally = self._loss_options(loss, quantile), Tally()
        with ordinary_torch(self.head.weight.device):
            rows, targets = self._rows(features), in_order_of(self._form.target_columns, targets)
            array, cpu = rows.aligned(as_array(targets, "targets")), torch.device("cpu")
            try:
                labels = Labels(array, groups, rows.row_shape, options, Ranks(), cpu, column_names(targets))
            except ValueError as error:  # this method takes neither of the options that the usual advice names
                error.args = (str(error).replace(NAME_CLASSES, "Leave out its rows, or fit a head that knows it."),)
                raise
            if not len(labels.members.rows):
                raise ValueError("the data has no rows, or all are ignored or in no group")
            rows.check_finite(labels.used)
            logits = torch.zeros(rows.length, self.head.out_features, dtype=torch.float64)
            for index, outputs in rows.outputs(self.head, labels.used):
                logits[index] = outputs.detach().cpu().double()
            examples, _ = rows.examples()
            copies = originals(fingerprints(rows, labels.targets, labels.used, examples), examples)
            tally.add(labels, logits, examples[copies])
        return tally.report(confidence).with_positive(self.report.positive)

    def save(self, path: stored.File) -> None:
        """Write all of the fit, in a file that needs no pickle. A failure leaves an older file whole.

        Args:
            path: A path, or an open binary file.
        """
        stored.write(self, path, _STORED)

    @staticmethod
    def load(path: stored.File) -> "HeadFit":
        """Read a fit that `save` wrote, with its head on the CPU.

        Args:
            path: A path, or an open binary file.

        Raises:
            ValueError: If the file is damaged, or of a newer format.
        """
        return stored.read(path, _STORED)

    def _loss_options(self, loss: Any, quantile: float | None) -> LossOptions:
        if loss is None:
            loss = self.certificate.settings["loss"] if self._form.own_loss is None else self._form.own_loss
        if loss == "custom":
            raise ValueError("a saved or copied fit does not hold your own loss function; pass it again as loss=")
        if loss == "quantile" and quantile is None:
            quantile = self.certificate.settings.get("quantile")
        options = LossOptions(loss, None, bias=True, ignore_index=self._form.ignored, quantile=quantile)
        return options.for_new_rows(None if self.classes is None else self.classes.tolist(), self.head.out_features)

    def _rows(self, features: Any) -> Features:
        rows, width = Features.parse(features, self._form.schema), self.head.weight.shape[1]
        if rows.matrix.shape[1] != width:
            raise ValueError(
                f"features has {rows.matrix.shape[1]} columns, but the head takes {width}. After refit_head, the fit "
                "takes the features that enter the head; give inputs to the model itself."
            )
        if self._form.raw_inputs is not None:
            self._form.raw_inputs.warn_unless_features(rows)
        return rows

    def _map(self, features: Any, finish: Callable[[Tensor], Tensor]) -> np.ndarray:
        """`finish` of the head's outputs, with the features' leading axes."""
        weight = self.head.weight
        with ordinary_torch(weight.device):
            rows = self._rows(features)
            if len(rows.row_shape) == 1:  # among tokens, padding may hold anything
                rows.check_finite()
            none = finish(weight.new_zeros(0, len(weight))).cpu().numpy()
            result = np.empty((rows.length, *none.shape[1:]), dtype=none.dtype)
            for index, outputs in rows.outputs(self.head):
                result[index] = finish(outputs).cpu().numpy()
        return result.reshape(*rows.row_shape, *none.shape[1:])


# The classes that a saved fit may hold. Their tags are part of the format, and never change.
_STORED: dict[str, type] = {
    "fit": HeadFit, "form": Form, "schema": Schema, "raw_inputs": RawInputs, "path_point": PathPoint,
    "certificate": Certificate, "status": Status, "convexity": Convexity, "report": GroupReport, "row": GroupRow,
    "rate": Rate,
}  # fmt: skip


def _widened(outputs: Tensor) -> Tensor:
    """In float32 at least: NumPy has no bfloat16, and half-precision probabilities would not add up to one."""
    return outputs.to(torch.promote_types(outputs.dtype, torch.float32))
