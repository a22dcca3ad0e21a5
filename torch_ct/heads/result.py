"""What `fit_head` and `refit_head` return."""

from dataclasses import dataclass

import numpy as np
from torch import nn

from torch_ct.bounds.certificate import Certificate
from torch_ct.heads.report import GroupReport


@dataclass(frozen=True)
class PathPoint:
    """One candidate `weight_decay`, scored on the validation data. Accuracies are None unless rows have classes."""

    weight_decay: float
    worst_accuracy: float | None
    mean_accuracy: float | None
    worst_loss: float
    certificate: Certificate


@dataclass(frozen=True)
class HeadFit:
    """Output i of `head` stands for `classes[i]`; under the logistic loss, a positive output for `classes[1]`."""

    head: nn.Linear
    certificate: Certificate
    classes: np.ndarray | None
    weight_decay: float
    report: GroupReport
    path: tuple[PathPoint, ...]
