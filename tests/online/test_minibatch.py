import io
import math

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_ct import GroupDROLoss

PAIR = torch.tensor([0, 1])


def test_full_batches_follow_exponentiated_gradient_ascent():
    offsets = torch.tensor([0.0, 0.3, -0.1])
    criterion, expected = GroupDROLoss(3, 0.2, offsets), torch.full((3,), 1 / 3)
    ids = torch.tensor([0, 0, 0, 1, 2, 2])
    for losses in torch.rand(5, 6, generator=torch.Generator().manual_seed(0)):
        means = torch.stack([losses[ids == group].mean() for group in range(3)])
        expected = expected * torch.exp(0.2 * (means + offsets))
        expected /= expected.sum()
        losses = losses.clone().requires_grad_()
        loss = criterion(losses[:, None], ids.tolist())
        loss.backward()
        torch.testing.assert_close(criterion.weights, expected)
        torch.testing.assert_close(loss.detach(), expected @ means)
        torch.testing.assert_close(losses.grad, (expected / ids.bincount())[ids])


def test_training_reaches_the_minimax_point_though_one_group_is_mostly_missing():
    """The worse of (x - 1)² and 4(x + 1)² is least at x = -1/3, with weights 2/3 and 1/3."""
    x = torch.zeros((), requires_grad=True)
    criterion, optimizer = GroupDROLoss(2, 0.005), torch.optim.SGD([x], lr=0.005)
    for step in range(800):
        rows = 1 if step % 5 else 2
        optimizer.zero_grad()
        criterion(torch.stack([(x - 1) ** 2, 4 * (x + 1) ** 2])[:rows], PAIR[:rows]).backward()
        optimizer.step()
    assert x.item() == pytest.approx(-1 / 3, abs=0.03)
    assert criterion.weights.tolist() == pytest.approx([2 / 3, 1 / 3], abs=0.03)


def test_a_group_has_no_weight_until_it_occurs_and_then_an_equal_share():
    criterion = GroupDROLoss(3)
    for _ in range(50):
        loss = criterion(torch.tensor([50.0, 50.0]), PAIR)
    assert criterion.weights.tolist() == pytest.approx([1 / 2, 1 / 2, 0]) and loss.item() == pytest.approx(50)
    assert criterion.eval()(torch.tensor([7.0]), [2]).item() == pytest.approx(7)
    criterion.train()(torch.full((3,), 50.0), [0, 1, 2])
    assert criterion.weights.tolist() == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize("reentrant", [False, True])
def test_the_weights_move_once_a_step_inside_activation_checkpointing(reentrant):
    def step(run):
        criterion, x = GroupDROLoss(2, step_size=1.0), torch.tensor([1.0, 2.0], requires_grad=True)
        run(lambda x: criterion(x.square(), PAIR), x).backward()
        return criterion.weights, x.grad

    checkpointed = step(lambda function, x: checkpoint(function, x, use_reentrant=reentrant))
    torch.testing.assert_close(checkpointed, step(lambda function, x: function(x)))


def test_huge_losses_do_not_overflow_and_a_fallen_weight_recovers():
    criterion = GroupDROLoss(2, step_size=0.1)
    for _ in range(20):
        assert criterion(torch.tensor([1e5, 0.0]), PAIR).isfinite()
    assert criterion.weights[1] < 1e-5
    for _ in range(150):
        criterion(torch.tensor([0.0, 1.0]), PAIR)
    assert criterion.weights[1] > 0.5


@pytest.mark.parametrize("bad", [math.inf, math.nan])
def test_a_step_that_overflows_is_skipped_by_the_scaler_and_by_the_weights(bad):
    model, criterion = nn.Linear(1, 1), GroupDROLoss(2, step_size=1.0)
    optimizer, scaler = torch.optim.SGD(model.parameters(), lr=0.1), torch.amp.GradScaler("cpu", init_scale=4.0)
    states = []
    for value in (2.0, bad, 2.0):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = criterion(model(torch.tensor([[1.0], [value]])).square(), PAIR)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        states.append(torch.cat([criterion.weights, criterion.latest_losses, model.bias.detach()]))
    assert torch.equal(states[0], states[1])
    assert states[2].isfinite().all() and not torch.equal(states[1], states[2])


def test_half_precision_neither_overflows_the_sums_nor_rounds_the_weights():
    criterion = GroupDROLoss(2, step_size=1e-6)
    nn.Sequential(criterion).half()
    loss = criterion(torch.tensor([6e4, 6e4, 6e4 - 32], dtype=torch.float16), [0, 0, 1])
    assert loss.item() == pytest.approx(6e4 - 16)
    assert criterion.weights.dtype == torch.float32 and criterion.weights[0] > criterion.weights[1]


def test_eval_mode_keeps_the_weights_and_averages_the_groups_present():
    criterion = GroupDROLoss(3).eval()
    assert criterion(torch.tensor([1.0, 3.0]), PAIR).item() == pytest.approx(2.0)
    assert criterion.weights.tolist() == pytest.approx([1 / 3] * 3) and criterion.updates == 0


def test_accumulated_calls_can_share_one_backward_pass():
    losses = torch.tensor([[1.0, 2.0], [4.0, 3.0]], requires_grad=True)
    criterion, total, weights = GroupDROLoss(2, 0.5), 0, []
    for batch in losses:
        total = total + criterion(batch, PAIR)
        weights.append(criterion.weights)
    total.backward()
    torch.testing.assert_close(losses.grad, torch.stack(weights))


def test_version_1_opens_whole():
    saved = {
        "format_version": 1,
        "log_weights": [0.0, -1.0],
        "latest_losses": [0.5, 0.25],
        "appearances": [3, 2],
        "updates": 3,
    }
    criterion = GroupDROLoss(2)
    criterion.load_state_dict({name: torch.tensor(value) for name, value in saved.items()})
    assert {name: value.tolist() for name, value in criterion.state_dict().items()} == saved
    torch.testing.assert_close(criterion.weights.float(), torch.tensor([0.0, -1.0]).softmax(0))


def test_a_checkpoint_resumes_exactly_and_another_version_is_refused():
    unbroken, resumed, file = GroupDROLoss(3, 0.3), GroupDROLoss(3, 0.3), io.BytesIO()
    unbroken(torch.tensor([1.0, 2.0]), [0, 2])
    torch.save(unbroken.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.load_state_dict(state)
    assert unbroken(torch.tensor([3.0, 1.0]), PAIR) == resumed(torch.tensor([3.0, 1.0]), PAIR)
    assert torch.equal(unbroken.weights, resumed.weights)
    with pytest.raises(ValueError, match="format_version 2"):
        resumed.load_state_dict(state | {"format_version": torch.tensor(2)})


@pytest.mark.parametrize(
    ("losses", "ids", "message"),
    [
        (torch.ones(2), [0, 2], "group id 2 is outside 0 to 1"),
        (torch.ones(2), [-1, 0], "group id -1"),
        (torch.tensor(1.0), PAIR, "reduction='none'"),
        (torch.ones(3), PAIR, r"shape \(3,\) and group_ids \(2,\)"),
        (PAIR, torch.ones(2), "losses are the first argument"),
        (torch.ones(2), ["a", "b"], "must be integers"),
        (0.5, PAIR, "must be a tensor"),
    ],
)
def test_a_bad_batch_is_named(losses, ids, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GroupDROLoss(2)(losses, ids)


@pytest.mark.parametrize(
    "options", [{"num_groups": 0}, {"step_size": -1}, {"offsets": [1]}, {"offsets": [0, math.nan]}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        GroupDROLoss(**{"num_groups": 2} | options)
