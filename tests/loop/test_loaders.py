"""The loaders and targets that `GroupDROLoop` takes, the rows that it certifies, and its checks before training."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

from tests.loop.networks import BOTH, TRAIN, VALIDATION, assert_true_of, loader, network, start
from torch_ct import GroupBalancedSampler, GroupDROLoop

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Jittered(TensorDataset):
    """One row in fifty is augmented."""

    def __getitem__(self, index):
        inputs, *rest = super().__getitem__(index)
        return inputs + (torch.rand(()) < 0.02) * torch.randn(4), *rest


class Stream(IterableDataset):
    passes = 0

    def __iter__(self):
        self.passes += 1
        return zip(*TRAIN, strict=True)


@pytest.mark.parametrize(
    ("training", "data"),
    [
        (lambda: loader(size=50, shuffle=True, drop_last=True), BOTH),
        (lambda: loader(BOTH, sampler=SubsetRandomSampler(range(320))), BOTH),
        (lambda: loader(sampler=GroupBalancedSampler(TRAIN[2])), VALIDATION),
        (lambda: DataLoader(Jittered(*TRAIN), 32, shuffle=True), VALIDATION),
        (lambda: DataLoader(Stream(), 32), VALIDATION),
    ],
    ids=["drops its last batch", "a subset", "sampled", "augmenting", "streaming"],
)
def test_the_certificate_is_about_rows_that_can_be_read_again(training, data):
    batches = training()
    model, loop, optimizer = start(training=batches)
    result = loop.fit(optimizer, 2)
    assert result.rows == ("validation" if data is VALIDATION else "training and validation")
    assert_true_of(model, result, data)
    assert getattr(batches.dataset, "passes", 2) == 2


def test_a_loader_with_its_own_generator_shuffles_anew_at_each_epoch():
    model, loop, optimizer = start(training=loader(size=320, shuffle=True, generator=torch.Generator()), head=False)
    seen = []
    model.register_forward_pre_hook(lambda module, inputs: seen.append(inputs[0]) if module.training else None)
    loop.fit(optimizer, 2)
    assert not seen[0].equal(seen[1])


def test_rows_that_the_network_has_memorized_are_never_held_out():
    noise = [
        (x, torch.randint(2, y.shape, generator=torch.Generator().manual_seed(len(y))), g)
        for x, y, g in (TRAIN, VALIDATION)
    ]

    class Memory(nn.Module):
        def forward(self, inputs):
            known = (inputs[:, None] == noise[0][0]).all(2).float()
            return torch.cat([inputs, known @ (2.0 * noise[0][1][:, None] - 1)], 1)

    result = start(nn.Sequential(Memory(), nn.Linear(5, 2)), noise[:1], noise[1:])[1].finish()
    assert result.rows == "training and validation"
    assert sum(row.held_out * row.size for row in result.report.values()) / 440 < 0.65


@pytest.mark.parametrize("loss", ["mse", "several labels", "one logit", "own"])
def test_other_targets_train_as_with_torchs_loss_and_are_certified(loss):
    targets, outputs, row_loss, option = {
        "mse": (lambda x, y: x[:, 0] * x[:, 1], 1, lambda out, t: (out[:, 0] - t) ** 2, "mse"),
        "several labels": (
            lambda x, y: torch.stack([y, x[:, 2] > 0, x[:, 3].abs() > 1], 1).float(), 3,
            lambda out, t: F.binary_cross_entropy_with_logits(out, t.to(out), reduction="none").mean(1), None,
        ),
        "one logit": (lambda x, y: y, 1, lambda out, t: F.softplus(out[:, 0] * (1 - 2 * t)), None),
        "own": (lambda x, y: x[:, :2] ** 2, 2, *[lambda out, t: (out - t).square().sum(1)] * 2),
    }[loss]  # fmt: skip
    train, validation, both = ((x, targets(x, y), g) for x, y, g in (TRAIN, VALIDATION, BOTH))
    model, loop, optimizer = start(network(outputs)[::2], [train], [validation], loss=option)
    first = row_loss(model(train[0]), train[1])
    result = loop.fit(optimizer, 3)
    expected = {group: first[train[2] == group].mean().item() for group in range(3)}
    assert result.history[1].train_losses == pytest.approx(expected, rel=1e-5)
    assert_true_of(model, result, both, row_loss)


@pytest.mark.parametrize("ending", [nn.Softmax(1), nn.LogSoftmax(1)])
def test_text_labels_dict_batches_ignored_rows_and_a_softmax_at_the_end(ending):
    def batch(inputs, labels, groups):
        return {"x": inputs, "labels": [("yes", "no")[i] for i in labels], "group": [f"site {g}" for g in groups]}

    model = nn.Sequential(*network()[::2], ending)
    first = F.cross_entropy(model[:-1](TRAIN[0]), TRAIN[1], reduction="none").detach()
    _, loop, optimizer = start(model, [batch(*TRAIN)], [batch(*VALIDATION)], classes=["yes", "no"])
    result = loop.fit(optimizer, 1)
    assert result.history[1].train_losses["site 2"] == pytest.approx(first[TRAIN[2] == 2].mean().item(), rel=1e-5)
    assert result.fit.classes.tolist() == ["yes", "no"] and result.certificate.certified


def test_a_label_for_each_token_with_padding():
    def tokens(inputs, labels, groups):
        return inputs.view(-1, 4, 4), labels.masked_fill(inputs[:, 3] > 1, -100).view(-1, 4), groups[::4]

    model, (inputs, labels, groups) = network()[::2], tokens(*TRAIN)
    first = F.cross_entropy(model(inputs[groups == 1]).transpose(1, 2), labels[groups == 1]).item()
    nothing = inputs[:2], torch.full((2, 4), -100), groups[:2]
    _, loop, optimizer = start(model, [(inputs, labels, groups), nothing], [tokens(*VALIDATION)])
    result = loop.fit(optimizer, 1)
    assert result.history[1].train_losses[1] == pytest.approx(first, rel=1e-5) and result.certificate.certified
    assert sum(row.size for row in result.report.values()) == (BOTH[0][:, 3] <= 1).sum()


def with_last(column, value):
    data = [part.clone() for part in TRAIN]
    data[column][-1] = value
    return loader(data)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (lambda: {"training": with_last(2, 9)}, r"validation lacks the groups \[9\]"),
        (lambda: {"training": with_last(1, 5)}, "the label 5"),
        (lambda: {"training": loader(TRAIN[:2])}, "a batch must be"),
        (lambda: {"training": TensorDataset(*TRAIN)}, "not a Dataset"),
        (lambda: {"validation": iter([VALIDATION])}, "read at every epoch"),
        (lambda: {"validation": []}, "validation gave no rows"),
        (lambda: {"validation": [[part[:40] for part in VALIDATION]]}, r"fewer than 10 rows of the groups \[2\]"),
        (lambda: {"validation": loader()}, "are training examples too"),
        (lambda: {"head": "0x"}, "not a layer"),
        (lambda: {"loss": "hinged"}, "loss must be one of"),
        (lambda: {"writer": "runs"}, "writer must be"),
    ],
)
def test_what_can_be_checked_is_checked_before_the_first_step(arguments, cause):
    with pytest.raises((TypeError, ValueError, UserWarning), match=cause):
        start(**arguments())


def test_an_augmenting_validation_loader_is_named():
    loop = GroupDROLoop(network(), loader(), DataLoader(Jittered(*VALIDATION), 60), verbose=False)
    with pytest.warns(UserWarning, match="one draw"):
        assert loop.finish().rows == "one draw of validation"
