"""A head's data and options as a problem, ready to run at any strength of the ridge."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_ct.driver.run import Controls, Run
from torch_ct.heads.data import HeadData
from torch_ct.heads.layout import HeadLayout
from torch_ct.oracles.distributed.sharding import ShardedLosses
from torch_ct.problem.objective import describe_anchor
from torch_ct.problem.problem import Problem
from torch_ct.problem.regularizer import Ridge
from torch_ct.problem.weighting import Weighting


class HeadProblems:
    """`anchor` is in the layout's coordinates, and `settings` describes the loss. Construction is a collective."""

    def __init__(
        self, data: HeadData, layout: HeadLayout, weighting: Weighting, anchor: Tensor, settings: Mapping[str, Any]
    ) -> None:
        self.data, self.layout, self.weighting, self.anchor = data, layout, weighting, anchor
        self._losses = ShardedLosses(data.losses, data.ranks, anchor, len(data.names))
        self._settings = {**settings, **weighting.settings, "anchor": describe_anchor(anchor)}

    def run(self, weight_decay: float, bias_decay: float | None, start: Tensor, controls: Controls) -> Run:
        """A run that has made no pass yet. Without `bias_decay`, the bias decays like the weights."""
        ridge = Ridge(weight_decay, self.anchor)
        if self.layout.bias and bias_decay is not None and bias_decay != weight_decay:
            strengths = torch.full_like(self.anchor, weight_decay)
            strengths.view(self.layout.outputs, -1)[:, -1] = bias_decay
            ridge = Ridge(strengths, self.anchor)
        problem = Problem(self._losses, ridge, self.weighting, [len(start)], self.layout.round)
        return Run(problem, start, controls, {"weight_decay": weight_decay, "bias_decay": bias_decay, **self._settings})
