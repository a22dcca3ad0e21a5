"""The untrained model as a candidate, when its features are good and its head is new."""

import pytest
import torch
from torch import nn

from tests.loop.networks import assert_same, assert_true_of, loader, start, weights
from tests.loop.test_resume import load, saved
from torch_ct import evaluate, refit_head


def rows(count, seed):
    """So many columns that the validation rows alone give a poor head."""
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.randn(count, 40, generator=generator)
    return inputs, (inputs.sum(1) + torch.randn(count, generator=generator) > 0).long(), torch.arange(count) % 2


TRAIN, VALIDATION, TEST = rows(600, 0), rows(60, 1), rows(2000, 2)
BOTH = [torch.cat(pair) for pair in zip(TRAIN, VALIDATION, strict=True)]


def pretrained():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(40, 40), nn.Linear(40, 2))
    nn.init.eye_(model[0].weight)
    return model


class Augmenting(list):
    def __iter__(self):
        return ((inputs + 0.01 * torch.randn_like(inputs), *rest) for inputs, *rest in super().__iter__())


def spoil(model, loop):
    """An epoch with a perfect head, on features that have lost a fifth of what they knew."""
    with torch.no_grad():
        model[0].weight[:8] = 0
        model[1].weight.copy_(torch.tensor([[-0.3], [0.3]]))
    return loop.end_epoch()


def test_it_wins_with_the_head_that_refit_head_gives_also_after_a_resume():
    model, loop, optimizer = start(pretrained(), loader(TRAIN), [VALIDATION])
    assert spoil(model, loop).score < loop.history[0].score
    resumed = start(pretrained(), loader(TRAIN), [VALIDATION])
    load(saved(model, loop, optimizer), *resumed)
    result, frozen = loop.finish(), pretrained()
    refit_head(frozen, [BOTH], tune=True)
    assert result.epoch == result.history.best.epoch == resumed[1].finish().epoch == 0
    assert_same(weights(resumed[0]), weights(model))
    torch.testing.assert_close(weights(model), weights(frozen), atol=1e-2, rtol=1e-2)
    assert_true_of(model, result, BOTH)


def test_an_augmenting_loader_still_teaches_its_head():
    model, loop, _ = start(pretrained(), Augmenting(loader(TRAIN)), [VALIDATION])
    spoil(model, loop)
    result = loop.finish()
    assert (result.epoch, result.rows) == (0, "validation")
    assert min(row.accuracy for row in evaluate(model, [TEST]).values()) > 0.88
    assert_true_of(model, result, VALIDATION)


@pytest.mark.parametrize("frozen", [True, False])
def test_its_copy_is_dropped_once_it_is_far_behind(frozen):
    model, loop, optimizer = start()
    loop.fit(optimizer if not frozen else torch.optim.SGD(model.parameters(), lr=0.0), 4)
    assert (loop.state_dict()["first"] is not None) == frozen
