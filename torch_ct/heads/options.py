"""The arguments of `fit_head` that can be checked before any data is read."""

from dataclasses import fields
from typing import Any

import numpy as np
import torch

from torch_ct.driver.board import Board
from torch_ct.driver.ranks import Ranks
from torch_ct.driver.run import Controls
from torch_ct.methods.choice import MethodChoice
from torch_ct.problem.regularizer import decay, strongest_first
from torch_ct.problem.tolerance import Budget, Tolerance, number
from torch_ct.rows.options import KINKED_LOSSES, LossOptions
from torch_ct.tuning.options import Tuning

_PATH = 10.0 ** (np.arange(10, -3, -1) / 2)  # multiples of a single weight_decay, when there is validation data


class FitOptions:
    """The checked options of a head's fit.

    From the arguments of `fit_head`, by name. Construction is no collective.

    `decays` are the candidates for `weight_decay`, strongest first. With `tuning`, it holds them instead.
    """

    def __init__(self, **given: Any) -> None:
        self.ranks, dtype, writer = Ranks(given["process_group"]), given["dtype"], given["writer"]
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise TypeError(f"dtype must be a floating torch dtype; got {dtype!r}")
        if given["bias_decay"] is not None and not given["bias"]:
            raise ValueError("bias_decay applies only to a head with a bias")
        loss = {item.name: given[item.name] for item in fields(LossOptions)} | {"bias": bool(given["bias"])}
        self.tuning = Tuning.parse(given)
        if not isinstance(given["infer_groups"], bool | np.bool_):
            raise TypeError(f"infer_groups must be True or False; got {given['infer_groups']!r}")
        if given["infer_groups"] and self.tuning is None:
            raise ValueError("infer_groups=True applies only with tune=True")
        self.loss = LossOptions(**loss)
        self.l1 = number(given["l1"], "l1", zero=True)
        self.decays = _decays(given["weight_decay"], given["validation"], self.l1 > 0) if self.tuning is None else []
        self.bias_decay = None if given["bias_decay"] is None else decay(given["bias_decay"], "bias_decay")
        self.adjustment = number(given["adjustment"], "adjustment", zero=True)
        self.controls = Controls(
            Tolerance.parse(given["tol"], given["rtol"]),
            MethodChoice.parse(given["method"], given["method_options"], given["smoothness"]),
            Board(writer) if writer is not None and self.ranks.leads else None,
        )
        self.budget = Budget.parse(given["max_passes"], given["max_seconds"], final=True)
        if self.l1 or self.loss.loss in KINKED_LOSSES:
            option = "l1=" if self.l1 else f"loss={self.loss.loss!r}"
            self.controls.choice.require_auto(option)
            if self.tuning is not None:
                raise ValueError(f"{option} is not supported with tune=True. Pass validation= to choose weight_decay.")


def _decays(weight_decay: Any, validation: Any, with_l1: bool) -> list[float]:
    if np.ndim(weight_decay) == 0:
        mu = decay(weight_decay, "weight_decay", with_l1)
        return [mu] if validation is None or not mu else (mu * _PATH).tolist()
    if validation is None or not len(weight_decay):
        raise ValueError("weight_decay must be one number, or a nonempty sequence along with validation=")
    return strongest_first(weight_decay, with_l1)
