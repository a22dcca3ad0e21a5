"""What users do to the model and the loop between epochs, and between two calls of `fit`."""

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler as schedulers

from tests.loop.networks import (
    TRAIN,
    VALIDATION,
    assert_same,
    assert_true_of,
    loader,
    network,
    rows,
    start,
    train_an_epoch,
    weights,
)  # fmt: skip
from torch_ct import GroupDROLoop


class AugmentsOnce(list):
    """One row is moved in one pass alone, which is so many passes away."""

    countdown = -1

    def __iter__(self):
        self.countdown -= 1
        for inputs, *rest in super().__iter__():
            yield torch.cat([inputs[:1] + 3 * (self.countdown == 0), inputs[1:]]), *rest


@pytest.mark.parametrize("passes", [1, 2, 3])
@pytest.mark.parametrize("in_training", [True, False])
def test_the_pass_that_is_certified_is_one_that_was_checked(in_training, passes, recwarn):
    training, validation = AugmentsOnce([TRAIN]), AugmentsOnce([VALIDATION])
    model, loop, optimizer = start(None, training, validation)
    train_an_epoch(model, loop, optimizer, list(loader()) * 5)
    loop.end_epoch()
    (training if in_training else validation).countdown = passes
    result = loop.finish()
    if result.rows == "one draw of validation":
        assert not in_training and "other rows at each pass" in str(recwarn.pop().message)
    else:
        both = [torch.cat(pair) for pair in zip(TRAIN, VALIDATION, strict=True)]
        assert_true_of(model, result, VALIDATION if result.rows == "validation" else both)


def test_every_epoch_trains_in_the_modes_that_the_user_set():
    model, loop, optimizer = start()
    model[1].eval()
    modes = set()
    model.register_forward_pre_hook(
        lambda *_: modes.add((torch.is_grad_enabled(), model[1].training, model[3].training))
    )
    loop.fit(optimizer, 2, on_epoch_end=lambda _: model.eval())
    loop.fit(optimizer, 3)
    assert {mode[1:] for mode in modes if mode[0] and mode[2]} == {(False, True)}
    assert model[1].num_batches_tracked == 0 and (True, False, False) not in modes


def test_a_moving_average_gets_its_best_epoch_back():
    average, model = network().requires_grad_(False), network()
    loop = GroupDROLoop(average, loader(), [VALIDATION], verbose=False)
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    train_an_epoch(model, loop, optimizer, list(loader()) * 3)
    average.load_state_dict(model.state_dict())
    with pytest.warns(UserWarning, match="changed without requires_grad"):
        loop.end_epoch()
    average[0].weight.data.zero_()
    loop.end_epoch()
    assert loop.finish().epoch == 1 and average[0].weight.equal(model[0].weight)


def test_a_second_fit_keeps_weights_that_were_edited_after_the_first():
    model, loop, optimizer = start()
    loop.fit(optimizer, 1)
    model[0].weight.data[0] = 0
    edited, seen = weights(model), []
    loop.fit(torch.optim.SGD(model.parameters(), lr=0.0), 2, on_epoch_end=lambda _: seen.append(weights(model)))
    assert_same(seen[0]["0.weight"], edited["0.weight"])


def test_schedulers_in_stages(capsys):
    _, loop, optimizer = start(head=False, verbose=True)
    whole = schedulers.CosineAnnealingLR(optimizer, 30)
    loop.fit(optimizer, 1, scheduler=whole, scheduler_interval="step")
    loop.fit(optimizer, 2, scheduler=whole)
    loop.fit(optimizer, 4, scheduler=(last := schedulers.CosineAnnealingLR(optimizer, 20)))
    assert whole.last_epoch == last.last_epoch == 20 and "moves after each step" in capsys.readouterr().out
    with pytest.warns(UserWarning, match="one-cycle schedule has ended"):
        loop.fit(optimizer, 5, scheduler=schedulers.OneCycleLR(optimizer, 0.1, total_steps=9))


def test_a_new_head_and_other_validation_rows_are_named():
    model, loop, optimizer = start()
    with pytest.warns(UserWarning, match="other validation rows"):
        start(validation=[rows(120, 5)])[1].load_state_dict(loop.state_dict())
    model[-1] = nn.Linear(12, 2)
    with pytest.raises(ValueError, match="head was replaced"):
        loop.fit(optimizer, 1)
