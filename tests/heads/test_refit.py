import copy
import inspect
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_ct import extract_features, fit_head, refit_head


def problem(outputs=3, bias=True, rows=60):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Dropout(), nn.Linear(6, outputs, bias))
    inputs = torch.randn(rows, 4)
    return model, inputs, (inputs + torch.randn(rows, 4))[:, : max(2, outputs)].argmax(1), torch.arange(rows) % 3


def loader_of(*tensors, **options):
    return DataLoader(TensorDataset(*tensors), 16, **options)


@torch.no_grad()
def worst_loss(model, inputs, targets, groups, loss=F.cross_entropy):
    outputs = model.eval()(inputs)
    return max(loss(outputs[groups == group], targets[groups == group]).item() for group in groups.unique())


@pytest.mark.parametrize("bias", [True, False])
def test_only_the_head_changes_and_the_certificate_covers_the_model(bias):
    model, *data = problem(bias=bias)
    before, weight, random = copy.deepcopy(model.state_dict()), model[-1].weight, torch.get_rng_state()
    fit = refit_head(model, loader_of(*data, shuffle=True), 1e-2)
    changed = {name for name, value in model.state_dict().items() if not torch.equal(value, before[name])}
    assert changed == ({"4.weight", "4.bias"} if bias else {"4.weight"})
    assert model.training and model[-1].weight is weight and torch.equal(random, torch.get_rng_state())
    assert fit.certificate.certified and fit.certificate.matches(model[-1])
    ridge = 5e-3 * sum(p.square().sum().item() for p in model[-1].parameters())
    assert worst_loss(model, *data) + ridge == pytest.approx(fit.certificate.upper, abs=1e-6)


def test_outputs_keep_their_meaning_when_a_class_is_absent():
    model, inputs, _, groups = problem()
    targets = 2 * (inputs[:, 0] > 0)
    fit = refit_head(model, loader_of(inputs, targets, groups))
    assert fit.classes.tolist() == [0, 1, 2]
    assert (model.eval()(inputs).argmax(1) == targets).float().mean() > 0.9


@pytest.mark.parametrize(
    ("outputs", "loss", "judge"),
    [
        (1, None, lambda z, y: F.binary_cross_entropy_with_logits(z[:, 0], y.float())),
        (1, "mse", lambda z, y: F.mse_loss(z[:, 0], y.float())),
        (
            1,
            lambda z, y: F.binary_cross_entropy_with_logits(z.squeeze(-1), y.float(), reduction="none"),
            lambda z, y: F.binary_cross_entropy_with_logits(z[:, 0], y.float()),
        ),
        (3, nn.CrossEntropyLoss(reduction="none"), F.cross_entropy),
    ],
)
def test_other_losses(outputs, loss, judge):
    model, *data = problem(outputs)
    fit = refit_head(model, loader_of(*data), 1e-2, loss=loss)
    assert worst_loss(model, *data, judge) == pytest.approx(max(fit.certificate.losses.values()), abs=1e-6)


def test_multi_label_targets_get_the_logistic_loss():
    model, inputs, _, groups = problem()
    targets = (inputs[:, :3] > 0).to(torch.uint8)
    fit = refit_head(model.append(nn.Sigmoid()), loader_of(inputs, targets, groups), 1e-2)
    own = worst_loss(model, inputs, targets.float(), groups, F.binary_cross_entropy)
    assert own == pytest.approx(max(fit.certificate.losses.values()), abs=1e-6)


def test_every_option_of_fit_head_is_a_keyword_with_the_same_default():
    ours, theirs = (inspect.signature(function).parameters for function in (refit_head, fit_head))
    from_the_model = {"features", "targets", "groups", "bias", "dtype", "num_outputs", "loss", "anchor"}
    assert all(ours[name].default == theirs[name].default for name in theirs.keys() - from_the_model)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "hinged"},
        {"tol": -1},
        {"weight_decay": [1, 2]},
        {"method": "newton"},
        {"label_smoothing": 2},
        {"bias_decay": 0},
    ],
)
def test_options_are_checked_before_the_backbone_runs(options):
    model, *data = problem()
    model.register_forward_hook(lambda *_: pytest.fail("the model ran"))
    with pytest.raises(ValueError, match=next(iter(options))):
        refit_head(model, loader_of(*data), **options)


@pytest.mark.parametrize("options", [{}, {"folds": torch.arange(60) // 20, "weight_decay": 1e-4}])
def test_tuning_a_model_is_tuning_a_head_on_its_features(options):
    model, *data = problem()
    expected = fit_head(*extract_features(model[:-1], loader_of(*data)), tune=True, **options)
    fit = refit_head(model, loader_of(*data), tune=True, **options)
    assert fit.weight_decay == expected.weight_decay and torch.equal(model[-1].weight, expected.head.weight)
    assert (fit.weight_decay == 1e-4) == bool(options)
    assert worst_loss(model, *data) == pytest.approx(max(fit.certificate.losses.values()), abs=1e-4)


@pytest.mark.parametrize("loss", [F.nll_loss, F.cross_entropy])
def test_the_users_loss_gets_the_log_probabilities_that_the_model_returns(loss):
    model, *data = problem()
    fit = refit_head(model.append(nn.LogSoftmax(1)), loader_of(*data), 1e-2, loss=partial(loss, reduction="none"))
    assert fit.certificate.certified and fit.certificate.convexity == "proved"
    assert worst_loss(model, *data, loss) == pytest.approx(max(fit.certificate.losses.values()), abs=1e-6)


def test_a_squared_error_behind_a_sigmoid_draws_a_warning():
    model, *data = problem(outputs=1)
    with pytest.warns(UserWarning, match="returns the sigmoid .* not on what the model returns"):
        refit_head(model.append(nn.Sigmoid()), loader_of(*data), 1e-2, loss="mse")


def test_a_generator_with_metadata_and_string_labels_gives_the_same_head():
    model, *data = problem()
    expected, names = refit_head(copy.deepcopy(model), loader_of(*data), 1e-2), ["pear", "fig", "apple"]
    batches = ((x, [names[i] for i in y], torch.stack([y, g], 1)) for x, y, g in loader_of(*data))
    fit = refit_head(model, batches, 1e-2, classes=names, unpack=lambda batch: (batch[0], batch[1], batch[2][:, 1]))
    assert fit.certificate.upper == pytest.approx(expected.certificate.upper, abs=1e-6)
    torch.testing.assert_close(model[-1].weight, expected.head.weight, atol=0.03, rtol=0)


def test_a_strong_anchor_keeps_the_pretrained_head():
    model, *data = problem(rows=120)
    pretrained = model[-1].weight.clone()
    refit_head(model, loader_of(*data), 1e3, anchor=True, head="4")
    assert 0 < (model[-1].weight - pretrained).abs().max() < 1e-3


@pytest.mark.filterwarnings("error")
def test_validation_chooses_the_decay_and_the_cache_outlives_a_refit(tmp_path):
    model, *data = problem(rows=128)
    train, validation = loader_of(*(part[:64] for part in data)), loader_of(*(part[64:] for part in data))
    first = refit_head(model, train, [1e3, 1e-2], validation=validation, cache=tmp_path, standardize=True)
    assert len(first.path) == 2
    assert first.weight_decay == max(first.path, key=lambda point: point.worst_accuracy).weight_decay
    calls = []
    model[0].register_forward_hook(lambda module, inputs, output: calls.append(len(output)))
    second = refit_head(model, train, first.weight_decay, head=model[-1], cache=tmp_path, standardize=True)
    assert calls == [8, 8, 16, 16, 16]  # half a batch to probe the head, one to check the cache, two for the witness
    assert second.certificate.upper == pytest.approx(first.certificate.upper, abs=2e-6)


def test_sample_weights_follow_an_ordered_loader():
    model, *data = problem()
    weighted = refit_head(model, loader_of(*data), 1e-2, sample_weight=torch.arange(60) < 30)
    half = refit_head(model, loader_of(*(part[:30] for part in data)), 1e-2)
    assert weighted.certificate.upper == pytest.approx(half.certificate.upper, abs=2e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standardise": True}, "keyword argument 'standardise'"),
        ({"head": "fc"}, r"last linear layers are \['0', '4'\]"),
        ({"head": "1"}, "got BatchNorm1d"),
        ({"loss": "mse", "weight_decay": 1.0}, "has 3 outputs, but .* need 1"),
        ({"sample_weight": torch.ones(120)}, "follows the order"),
        ({"tune": True, "folds": torch.arange(120)}, "folds follows the order"),
        ({"loader": []}, "no rows"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(options, message):
    model, *data = problem(rows=120)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises((TypeError, ValueError), match=message):
        refit_head(model, **{"loader": loader_of(*data, shuffle=True)} | options)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
