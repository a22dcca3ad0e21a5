"""No kernel gets an index out of range from a call that the package made up."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_ct
from torch_ct.problem.trials import trial_call

Z = torch.arange(12.0).view(4, 3).sin()
CALLS = {
    "index": lambda i: Z[:, i],
    "index after a mask": lambda i: Z.expand(2, 4, 3)[torch.ones(2, 4, dtype=torch.bool), i[:1]],
    "index_put": lambda i: Z.T.index_put((i,), torch.ones(())),
    "gather": lambda i: Z.gather(1, i[:, None]),
    "scatter": lambda i: Z.clone().scatter_(-1, i[:, None], 1.0),
    "index_select": lambda i: Z.index_select(1, i),
    "take": lambda i: Z[0].take(i),
    "embedding": lambda i: F.embedding(i, Z.T),
    "embedding_bag": lambda i: F.embedding_bag(i[None], Z.T),
    "cross_entropy": lambda i: F.cross_entropy(Z, i.where(i != 1, -100)),
    "cross_entropy of pixels": lambda i: F.cross_entropy(Z[..., None], i[:, None]),
    "multi_margin_loss": lambda i: F.multi_margin_loss(Z, i),
}


class Failures(TorchDispatchMode):
    """The kernels that were reached, and refused an index."""

    def __init__(self):
        super().__init__()
        self.kernels = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        try:
            return func(*args, **(kwargs or {}))
        except (IndexError, RuntimeError) as error:
            self.kernels += [func] * ("out of" in str(error) or "Index" in str(error))
            raise


@pytest.mark.parametrize("name", CALLS)
def test_an_index_is_checked_before_its_kernel(name):
    inside, outside = torch.tensor([2, 1, 0, 2]), torch.tensor([3, 1, 0, 2])
    with Failures() as failures, trial_call():
        found = CALLS[name](inside)
        with pytest.raises(IndexError, match="index 3"):
            CALLS[name](outside)
    assert not failures.kernels and torch.equal(found, CALLS[name](inside))


def test_a_loss_that_needs_more_outputs_than_there_are_labels():
    X, labels = torch.randn(60, 3), 2 * (torch.arange(60) % 3)
    with Failures() as failures:
        fit = torch_ct.fit_head(
            X, labels, labels, lambda z, t: z[:, [0, 2, 4]].logsumexp(1) - z.gather(1, t[:, None])[:, 0]
        )
    assert fit.head.out_features == 5 and not failures.kernels


def test_a_model_that_takes_one_length_is_tried_without_its_padding():
    class Fixed(nn.Linear):
        def forward(self, tokens, attention_mask):
            return super().forward(tokens.float().index_select(1, torch.tensor([0, 5])))

    mask = (torch.arange(6) < 3 + torch.arange(40)[:, None] % 4).long()
    batch = {"tokens": mask.cumsum(0) * mask, "attention_mask": mask, "y": mask[:, 4], "g": torch.arange(40) // 20}
    with Failures() as failures:
        torch_ct.extract_features(Fixed(2, 2), [batch])
    assert not failures.kernels
