"""Which epoch the model ends with, and what is reported of each."""

import math
import os
import random
import signal

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from tests.loop.networks import (
    BOTH,
    ROW_LOSS,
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
from torch_ct import evaluate


def body(state):
    return {name: value for name, value in state.items() if not name.startswith("4.")}


def test_fit_equals_the_three_calls_and_learns():
    model, loop, optimizer = start()
    result = loop.fit(optimizer, 3)
    batches = loader(shuffle=True)
    other, by_hand, optimizer = start(training=batches)
    for _ in range(3):
        train_an_epoch(other, by_hand, optimizer, batches)
        by_hand.end_epoch()
    expected = by_hand.finish()
    assert_same(weights(model), weights(other))
    assert (result.epoch, result.history) == (expected.epoch, expected.history) and len(result.history) == 4
    assert min(row.accuracy for row in evaluate(model, [rows(2000, 2)]).values()) > 0.75
    assert result.rows == "training and validation" and not model.training
    assert_true_of(model, result, BOTH)
    assert "layer alone, on the training and validation rows" in str(result) and "flattering" in str(result.report)


def test_building_the_loop_and_ending_an_epoch_leave_everything_as_it_was():
    def everything():
        generators = torch.get_rng_state(), torch.tensor(np.random.get_state()[1].astype(int)), own.get_state()
        modes = [module.training for module in model.modules()]
        gradients = [None if p.grad is None else p.grad.clone() for p in model.parameters()]
        return weights(model), generators, list(random.getstate()[1]), modes, gradients

    model, own = network(), torch.Generator()
    model[3].eval()
    before, batches = everything(), loader(shuffle=True, generator=own)
    _, loop, optimizer = start(model, batches, loader(VALIDATION, shuffle=True))
    assert_same(everything(), before)
    train_an_epoch(model, loop, optimizer, batches)
    loop.loss(ROW_LOSS(model(TRAIN[0]), TRAIN[1]), TRAIN[2]).backward()
    before, moments = everything(), weights(optimizer)["state"]
    loop.end_epoch()
    assert_same((everything(), optimizer.state_dict()["state"]), (before, moments))


@pytest.mark.parametrize("head", [None, False])
@pytest.mark.parametrize("damage", ["nan", "overflow", "statistics", "zero"])
def test_a_ruined_epoch_is_never_chosen(head, damage, recwarn):
    model, loop, optimizer = start(head=head)
    train_an_epoch(model, loop, optimizer, list(loader()) * 3)
    good = weights(model), loop.end_epoch()
    tensor, value = {
        "nan": (model[0].weight, math.nan), "overflow": (model[0].weight, 3e38),
        "statistics": (model[1].running_var, math.nan), "zero": (model[0].weight, 0.0),
    }[damage]  # fmt: skip
    tensor.data.fill_(value)
    assert loop.end_epoch().score > good[1].score
    assert any("will not be chosen" in str(warning.message) for warning in recwarn) or damage == "zero"
    assert loop.finish().epoch == 1
    assert_same(body(weights(model)), body(good[0]))


def test_the_untrained_model_is_a_candidate_and_patience_stops_the_run():
    model, loop, optimizer = start()
    loop.fit(optimizer, 4)
    before = weights(model)
    _, loop, _ = start(model)
    result = loop.fit(torch.optim.SGD(model.parameters(), lr=1.0, weight_decay=1.0), 9, patience=2)
    assert (result.epoch, len(result.history)) == (0, 3) and "untrained" in str(result)
    assert_same(body(weights(model)), body(before))
    assert_true_of(model, result, BOTH)


@pytest.mark.parametrize("uses_loss", [True, False])
def test_steps_that_no_epoch_has_scored_are_not_lost(uses_loss):
    model, loop, optimizer = start()
    for inputs, labels, groups in list(loader()) * 3:
        losses = ROW_LOSS(model(inputs), labels)
        (loop.loss(losses, groups) if uses_loss else losses.mean()).backward()
        optimizer.step()
        optimizer.zero_grad()
    assert loop.finish().epoch == 1 and len(loop.finish().history) == 2


@pytest.fixture
def as_in_a_terminal():
    """A process that a script starts in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("as_in_a_terminal")
@pytest.mark.parametrize("in_training", [True, False])
def test_ctrl_c_finishes_with_the_best_epoch_so_far(in_training):
    def press(module, _):
        if loop.epoch == 2 and module.training == in_training and not pressed:
            pressed.append(True)
            os.kill(os.getpid(), signal.SIGINT)

    pressed, (model, loop, optimizer) = [], start()
    model.register_forward_pre_hook(press)
    result = loop.fit(optimizer, 5)
    assert result.interrupted and result.epoch == loop.history.best.epoch > 0 and len(result.history) == 3
    assert_true_of(model, result, BOTH)


def test_ctrl_c_while_a_head_is_tuned_is_not_swallowed(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    _, loop, _ = start()
    monkeypatch.setattr("torch_ct.tuning.worst_group.WorstGroupSearch._reweight", interrupt)
    with pytest.raises(KeyboardInterrupt):
        loop.end_epoch()
    assert loop.epoch == 0


def test_only_what_is_trained_is_copied_and_a_layer_that_thaws_later_comes_back():
    model = network()
    model[0].requires_grad_(False)
    _, loop, optimizer = start(model)
    train_an_epoch(model, loop, optimizer, list(loader()) * 3)
    loop.end_epoch()
    assert set(loop.state_dict()["best"]) == set(model.state_dict()) - {"0.weight", "0.bias"}
    frozen = model[0].weight.clone()
    model[0].requires_grad_(True)
    train_an_epoch(model, loop, torch.optim.SGD(model.parameters(), lr=1.0, weight_decay=1.0), loader())
    loop.end_epoch()
    assert loop.finish().epoch < 2 and model[0].weight.equal(frozen)


def test_without_a_head_the_worst_validation_loss_chooses():
    class Distances(nn.Module):
        def __init__(self):
            super().__init__()
            self.centres = nn.Parameter(torch.randn(2, 6, 4))

        def forward(self, inputs):
            return (inputs[:, None, None] - self.centres).square().sum(-1).neg().logsumexp(-1)

    torch.manual_seed(0)
    with pytest.raises(ValueError, match="head=False"):
        start(Distances())
    model, loop, optimizer = start(Distances(), head=False, rate=0.2)
    result = loop.fit(optimizer, 4)
    losses = ROW_LOSS(model(VALIDATION[0]), VALIDATION[1])
    worst = max(losses[VALIDATION[2] == group].mean().item() for group in range(3))
    assert worst == pytest.approx(min(epoch.score for epoch in result.history)) and result.epoch > 0
    assert result.certificate is None and "no certificate" in str(result)


def test_each_epoch_is_logged_and_printed(tmp_path, capsys):
    with SummaryWriter(tmp_path) as writer:
        model, loop, optimizer = start(writer=writer, verbose=True)
        scored = []
        result = loop.fit(optimizer, 2, on_epoch_end=lambda _: scored.append(evaluate(model, [VALIDATION])))
    events = EventAccumulator(str(tmp_path)).Reload()
    curves = {tag: {point.step: point.value for point in events.Scalars(tag)} for tag in events.Tags()["scalars"]}
    for group in range(3):
        assert curves[f"loop_validation_accuracy/{group}"][2] == pytest.approx(scored[1][group].accuracy)
        assert list(curves[f"loop_train_loss/{group}"]) == [1, 2]
    assert [curves[f"loop_weight/{group}"][2] for group in range(3)] == pytest.approx([8 / 12, 8 / 9, 8 / 3])
    for tag in (
        "loop/worst_accuracy",
        "loop/tuned_worst_accuracy",
        "loop_head/lower",
        "loop_head/upper",
        "loop_head/gap",
    ):
        assert list(curves[tag]) == [0, 1, 2]
    assert list(curves["certificate/upper"].values())[-1] == pytest.approx(result.certificate.upper)
    printed = capsys.readouterr().out.splitlines()
    assert printed[:4] == str(loop.history).replace("  <- best", "").splitlines()[:4]
    assert printed[4].startswith(result.history.lines()[1])
