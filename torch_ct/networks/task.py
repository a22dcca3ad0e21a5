"""What a model's outputs stand for, where the user has not named a loss."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

_PROBLEM_TYPES = {
    "regression": "mse",
    "multi_label_classification": "logistic",
    "single_label_classification": "cross_entropy",
}
_SUM_ROUNDING = 1e-3  # probabilities stored in half precision add up to 1 within this


def default_loss(model: nn.Module, outputs: int, targets: np.ndarray) -> str:
    """The loss that a Hugging Face model applies itself. For other models, the one that the targets call for."""
    config = _classifier_config(model)
    if config is not None and config.problem_type in _PROBLEM_TYPES:
        return _PROBLEM_TYPES[config.problem_type]
    are_numbers = targets.dtype.kind in "biuf"
    if outputs == 1:
        are_scores = config is not None and are_numbers and not np.isin(targets, (0, 1, -100)).all()
        return "mse" if are_scores else "logistic"
    if not are_numbers or targets.shape[1:] != (outputs,) or (targets > 1).any():
        return "cross_entropy"
    add_up_to_one = (np.abs(targets.sum(1) - 1) <= _SUM_ROUNDING).all()
    return "cross_entropy" if add_up_to_one and config is None else "logistic"


def check_not_next_token(model: nn.Module, inputs: Any, targets: np.ndarray) -> None:
    """A Hugging Face language model shifts its labels by one token inside its loss, where we cannot see it."""
    tokens = inputs.get("input_ids") if isinstance(inputs, Mapping) else inputs
    can_generate = getattr(model, "can_generate", None)
    if not isinstance(tokens, torch.Tensor) or tokens.shape != targets.shape or not callable(can_generate):
        return
    if can_generate() and ((tokens.numpy(force=True) == targets) | (targets < 0)).all():
        raise ValueError(
            "the labels are the input tokens, which this language model shifts inside its own loss. Pass an unpack= "
            "that shifts them, so that each position has the next token as its label and the last has -100."
        )


def _classifier_config(model: nn.Module) -> Any:
    """The config of the Hugging Face model that makes the output. That of a backbone says nothing of a head on it."""
    layers = {module for module in model.modules() if isinstance(module, nn.Linear)}
    for module in model.modules():
        config = getattr(module, "config", None)
        if hasattr(config, "problem_type") and layers <= set(module.modules()):
            return config
    return None
