from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import sparse

from tests.linear import DECAY, assert_true_bounds, flat, make_data, make_model
from torch_ct import Status, fit_head

X, Y, G = make_data()


def passes(fit):
    return fit.certificate.gradient_calls + fit.certificate.value_calls


@pytest.mark.parametrize(
    ("options", "judged"),
    [
        ({"bias": False}, {}),
        ({"offsets": {1: 0.5}}, {"offsets": torch.tensor([0, 0.5, 0])}),
        ({"adjustment": 2.0}, {"offsets": 2 / np.sqrt(30)}),
        ({"anchor": make_model()}, {"anchor": flat(make_model())}),
        ({"label_smoothing": 0.2}, {"loss": partial(F.cross_entropy, label_smoothing=0.2)}),
        ({"class_weight": {0: 3.0}}, {"loss": partial(F.cross_entropy, weight=torch.tensor([3.0, 1, 1]).double())}),
        ({"class_weight": "balanced"}, {"loss": partial(F.cross_entropy, weight=1 / Y.bincount().double())}),
        ({"classes": [0, 1, 2, 3]}, {}),
        ({"dtype": torch.float32}, {}),
        ({"loss": partial(F.cross_entropy, reduction="none")}, {}),
    ],
)
def test_options_solve_the_problem_that_they_state(options, judged):
    fit = fit_head(X, Y, G, weight_decay=DECAY, **options)
    assert fit.certificate.certified
    assert fit.certificate.convexity == "proved"
    assert_true_bounds(fit.certificate, fit.head, X, Y, G, **judged)


@pytest.mark.parametrize("loss", [lambda z, t: (z - t) ** 2, lambda z, t: (z[:, 0] - t) ** 2])
def test_a_loss_function_may_take_one_output_as_a_vector_or_a_column(loss):
    targets = X[:, 0].sin()
    fit = fit_head(X, targets, G, loss, DECAY)
    assert fit.certificate.certified
    assert_true_bounds(fit.certificate, fit.head, X, targets[:, None], G, loss=F.mse_loss)


def test_a_sample_weight_counts_as_repeats():
    repeats = 1 + torch.arange(90) % 4
    fit = fit_head(X, Y, G, weight_decay=DECAY, sample_weight=repeats)
    assert_true_bounds(fit.certificate, fit.head, *(part.repeat_interleave(repeats, 0) for part in (X, Y, G)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_standardization_is_folded_into_the_head(is_sparse, dtype):
    raw = torch.column_stack([X * torch.tensor([100, 1, 0.01, 1]) + 3, torch.full((90,), 0.1)]).to(dtype)
    fit = fit_head(sparse.csr_array(raw.numpy()) if is_sparse else raw, Y, G, weight_decay=DECAY, standardize=True)
    mean, scale = raw.double().mean(0) * (not is_sparse), raw.double().std(0, correction=0)
    scale[-1] = 1
    unfolded = make_model(5)
    unfolded.weight.data = fit.head.weight.double() * scale
    unfolded.bias.data = fit.head.bias.double() + fit.head.weight.double() @ mean
    assert fit.certificate.certified
    assert_true_bounds(fit.certificate, unfolded, (raw - mean) / scale, Y, G)


def test_the_report_marks_the_worst_group():
    fit = fit_head(X, Y, G, weight_decay=1.0, offsets=[0, 0, 5.0])
    for name, row in fit.report.items():
        outputs, targets = fit.head(X[name == G]), Y[name == G]
        assert (row.size, row.weight) == (30, name == 2)
        assert row.loss == pytest.approx(F.cross_entropy(outputs, targets).item())
        assert row.accuracy == pytest.approx((outputs.argmax(1) == targets).double().mean().item())
    assert [name for name, row in fit.report.items() if row.worst] == [max(fit.report, key=fit.certificate.losses.get)]
    assert str(fit.report).count("worst") == 1


def test_validation_chooses_the_best_point_of_a_warm_path():
    X, y, g = make_data(rows=600, columns=40)
    train, (features, targets, groups) = (X[:90], y[:90], g[:90]), (X[90:], y[90:], g[90:])
    fit = fit_head(*train, validation=(features, targets, groups))
    correct = (fit.head(features).argmax(1) == targets).double()
    assert min(correct[groups == k].mean() for k in range(3)) == max(point.worst_accuracy for point in fit.path)
    assert_true_bounds(fit.certificate, fit.head, *train, fit.weight_decay)
    last = fit.path[-1]
    assert last.certificate.gradient_calls < fit_head(*train, weight_decay=last.weight_decay).certificate.gradient_calls


def test_regression_is_validated_by_its_worst_loss():
    fit = fit_head(X, X.sum(1), G, "mse", [1e-3, 10.0], validation=(X, X.sum(1), G))
    assert (fit.weight_decay, fit.classes, fit.path[0].worst_accuracy) == (1e-3, None, None)


@pytest.fixture(scope="module")
def large():
    return make_data(rows=6000, columns=200, classes=6, dtype=torch.float32)


def test_float32_passes_end_in_float64_bounds(large):
    fit = fit_head(*large, weight_decay=DECAY)
    assert fit.certificate.certified and fit.head.weight.dtype == torch.float32
    assert passes(fit) <= 60
    assert_true_bounds(fit.certificate, fit.head, *large)


def test_a_budget_keeps_what_the_float32_passes_gained(large):
    with pytest.warns(UserWarning, match="budget"):
        fit = fit_head(*large, weight_decay=DECAY, max_passes=9)
    assert passes(fit) <= 9
    assert fit.certificate.upper < np.log(6) / 2
    assert_true_bounds(fit.certificate, fit.head, *large)


def test_ctrl_c_returns_the_best_head():
    raised = []

    class Impatient:
        def add_scalar(self, tag, value, step):
            if step >= 3 and not raised:
                raised.append(step)
                raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted"):
        fit = fit_head(X, Y, G, weight_decay=DECAY, writer=Impatient())
    assert fit.certificate.status is Status.INTERRUPTED
    assert_true_bounds(fit.certificate, fit.head, X, Y, G)


def test_a_thousand_groups_stay_on_the_fast_path():
    X, y, g = make_data(rows=20_000, columns=10, classes=2, groups=1000)
    fit = fit_head(X, y, g, weight_decay=1e-4)
    assert fit.certificate.certified and passes(fit) <= 60
    assert sum(weight > 0 for weight in fit.certificate.weights.values()) <= 23


def test_a_float16_file_is_streamed(tmp_path, large):
    features, y, g = large[0].half(), *large[1:]
    np.save(tmp_path / "features.npy", features.numpy())
    fit = fit_head(np.load(tmp_path / "features.npy", mmap_mode="r"), y, g, weight_decay=DECAY)
    assert fit.certificate.certified and fit.head.weight.dtype == torch.float32
    assert_true_bounds(fit.certificate, fit.head, features, y, g)
