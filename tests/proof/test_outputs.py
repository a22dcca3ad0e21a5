"""The losses of a half-precision model's own outputs, whatever its weights pass through on the way."""

import pytest
import torch
import torch.nn.functional as F

from tests.proof.tracing.recording import record
from torch_ct.proof.outputs import replay_from_outputs

MASK = torch.arange(8) % 3 > 0
ON_WEIGHTS = {
    "nothing": lambda w: w,
    "where": lambda w: torch.where(MASK, w, 0.0),
    "masked_fill": lambda w: w.masked_fill(~MASK, 0.5),
    "neg": torch.neg,
    "indexing": lambda w: w[torch.tensor([2, 0, 1])],
    "tril": lambda w: w.tril(4),
    "a norm": lambda w: w / w.norm(dim=1, keepdim=True),
    "a fixed basis": lambda w: w @ torch.eye(8, dtype=w.dtype).roll(1, 0),
    "constant rows": lambda w: torch.cat([w[:2], torch.ones_like(w[:1])]),
}


@pytest.mark.parametrize("rows", [2, 40])
@pytest.mark.parametrize("on_weights", ON_WEIGHTS.values(), ids=ON_WEIGHTS)
def test_the_outputs_are_rounded_and_the_loss_is_not(on_weights, rows):
    torch.manual_seed(0)
    X, y = torch.randn(rows, 8).bfloat16(), torch.arange(rows) % 3
    leaves = weight, bias = [torch.randn(shape).bfloat16().requires_grad_() for shape in ((3, 8), (3,))]

    def outputs():
        return X @ on_weights(weight).T + bias

    _, tape = record(lambda: F.cross_entropy(outputs(), y) + weight.square().sum(), leaves)
    found = replay_from_outputs(tape, [leaf.double() for leaf in leaves], leaves)
    expected = F.cross_entropy(outputs().double(), y) + weight.double().square().sum()
    assert found.item() == pytest.approx(expected.item(), rel=1e-12)
