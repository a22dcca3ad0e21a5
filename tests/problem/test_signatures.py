import sys

import pytest
import torch
from torch import nn

import torch_ct


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_a_forward_whose_annotations_name_what_was_never_imported():
    class Model(nn.Linear):
        def forward(self, batch: dict[str, OnlyForTypeCheckers]) -> OnlyForTypeCheckers:  # noqa: F821
            return super().forward(batch["x"])

    labels = torch.arange(40) % 2
    assert len(torch_ct.evaluate(Model(3, 2), [({"x": torch.randn(40, 3)}, labels, labels)])) == 2
