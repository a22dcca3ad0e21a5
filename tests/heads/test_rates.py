"""The rates in reports and evaluations, and the verdicts on them."""

import numpy as np
import pytest
import torch
from scipy.stats import binomtest
from sklearn import metrics

import torch_ct
from torch_ct import Limit
from torch_ct.sklearn import WorstGroupClassifier

pytestmark = pytest.mark.filterwarnings("error")
RANDOM = np.random.default_rng(0)
SEX, X = RANDOM.choice(["F", "M"], 600), RANDOM.normal(size=(600, 4))
Y = (X[:, 0] + (SEX == "M") + RANDOM.normal(size=600) > 1).astype(int)


def expected_rates(y, predicted, weights=None):
    return {
        "accuracy": metrics.accuracy_score(y, predicted, sample_weight=weights),
        "selection_rate": np.average(predicted, weights=weights),
        "recall": metrics.recall_score(y, predicted, sample_weight=weights),
        "false_positive_rate": 1 - metrics.recall_score(y, predicted, pos_label=0, sample_weight=weights),
        "precision": metrics.precision_score(y, predicted, sample_weight=weights),
        "false_negative_rate": 1 - metrics.recall_score(y, predicted, sample_weight=weights),
        "negative_predictive_value": metrics.precision_score(y, predicted, pos_label=0, sample_weight=weights),
    }


def values(row):
    return {name: rate.value for name, rate in row.rates.items()}


def evaluation(predicted, y, groups, confidence=0.95):
    return torch_ct.evaluate(torch.nn.Identity(), [(torch.tensor(predicted * 4.0 - 2), y, groups)], confidence)


@pytest.mark.parametrize("loss", ["cross_entropy", "logistic"])
def test_reports_and_evaluations_agree_with_scikit_learn(loss):
    fit = torch_ct.fit_head(X, np.array(["no", "yes"])[Y], SEX, loss)
    predicted, women = fit.predict(X) == "yes", SEX == "F"
    for report in (fit.report, fit.evaluate(X, np.array(["no", "yes"])[Y], SEX), evaluation(predicted, Y, SEX)):
        assert values(report["F"]) == pytest.approx(expected_rates(Y[women], predicted[women]))
        exact = binomtest((predicted & women & (Y == 1)).sum(), Y[women].sum()).proportion_ci(0.975)
        assert report["F"].rates["recall"].interval == pytest.approx(tuple(exact))


def test_rates_follow_sample_weight_but_not_class_weight():
    weights, women = 1.0 + np.arange(600) % 3, SEX == "F"
    fit = torch_ct.fit_head(X, Y, SEX, sample_weight=weights, class_weight={1: 3.0})
    assert values(fit.report["F"]) == pytest.approx(expected_rates(Y[women], fit.predict(X[women]), weights[women]))


def test_a_tuned_report_has_held_out_rates_and_marks_the_lowest_accuracy():
    Z, z = X[400:] + 3.0 * (SEX[400:] == "F")[:, None], Y[400:]
    fit = torch_ct.fit_head(X[:400], Y[:400], SEX[:400], tune=True, weight_decay=0.1, validation=(Z, z, SEX[400:]))
    report, evaluated = fit.report, fit.evaluate(Z, z, SEX[400:])
    assert values(report["M"]) == pytest.approx(values(evaluated["M"]), abs=0.04)
    assert (report["M"].held_out, report["M"].interval) == tuple(vars(report["M"].rates["accuracy"]).values())[:2]
    assert report["F"].held_out < report["M"].held_out and (report["F"].worst, report["M"].worst) == (True, False)
    assert report["F"].loss < report["M"].loss and str(report.rates).startswith("On held-out rows")


def test_other_targets_have_only_an_accuracy_or_no_rates():
    report = torch_ct.fit_head(X, X[:, :3].argmax(1), SEX, weight_decay=0.1).report
    assert values(report["F"]) == {"accuracy": pytest.approx(report["F"].accuracy)}
    with pytest.raises(ValueError, match="needs targets of two classes"):
        report.check(Limit("recall", gap=0.1))
    with pytest.raises(ValueError, match="has no rates"):
        torch_ct.fit_head(X, X[:, 0], SEX, "mse").report.check(Limit("accuracy", gap=0.1))


def test_the_rates_print_with_their_rows_and_one_without_rows_has_no_value():
    report = evaluation(np.repeat([1, 0, 0, 0], 50), np.repeat([1, 0, 1, 0], 50), ["a"] * 100 + ["b"] * 100)
    assert str(report.rates).splitlines() == [
        "On the evaluated rows, with 95% intervals and 1 as the positive class:",
        "group       accuracy  selection_rate         recall  false_positive_rate      precision",
        "a              1.000           0.500          1.000                0.000          1.000",
        "       0.957 - 1.000   0.385 - 0.615  0.916 - 1.000        0.000 - 0.084  0.929 - 1.000",
        "b              0.500           0.000          0.000                0.000              -",
        "       0.385 - 0.615   0.000 - 0.043  0.000 - 0.084        0.000 - 0.084  0.000 - 1.000",
        "",
        "group  false_negative_rate  negative_predictive_value",
        "a                    0.000                      1.000",
        "             0.000 - 0.084              0.916 - 1.000",
        "b                    1.000                      0.500",
        "             0.916 - 1.000              0.385 - 0.615",
    ]
    limits = [Limit("recall", gap=0.5), Limit("false_positive_rate", gap=0.2), Limit("precision", at_least=0.5)]
    with pytest.warns(UserWarning, match="too few independent rows to tell their rate: 'b' has 0 for precision"):
        assert report.check(limits) == ["missed", "met", "undecided"]
    assert report.check(Limit("precision", at_least=0.5, groups=["a"])) == ["met"]


def test_the_rates_of_the_first_class_are_those_of_swapped_labels():
    predicted = (X[:, 0] > 0.5).astype(int)
    report, swapped = evaluation(predicted, Y, SEX), evaluation(1 - predicted, 1 - Y, SEX)
    other = report.with_positive(np.int64(0))
    assert (report.positive, other.positive) == (1, 0) and "0 as the positive class" in str(other.rates)
    assert list(other["F"].rates) == list(swapped["F"].rates)
    for name, rate in swapped["F"].rates.items():
        found = other["F"].rates[name]
        assert (found.value, *found.interval, found.count) == pytest.approx((rate.value, *rate.interval, rate.count))
    assert values(other.with_positive(1)["M"]) == values(report["M"])


def test_a_verdict_counts_and_names_its_positive_class():
    labels = np.where(np.arange(4000) % 2000 < np.repeat([200, 50], 2000), "approved", "denied")
    batch = torch.tensor((labels == "denied") * 4.0 - 2), labels, np.repeat(["north", "south"], 2000)
    report = torch_ct.evaluate(torch.nn.Identity(), [batch], classes=["approved", "denied"])
    denials, approvals = (Limit("selection_rate", ratio=0.8, positive=label) for label in (None, "approved"))
    for either in (report, report.with_positive("approved")):
        assert str(either.check(denials)) == "['met'] with 'denied' as the positive class"
        assert str(either.check(approvals)) == "['missed'] with 'approved' as the positive class"
    verdicts = report.check([denials, Limit("accuracy", gap=0.1), approvals])
    assert verdicts == ["met", "met", "missed"] and "classes 'denied', -, 'approved'" in str(verdicts)
    with pytest.raises(ValueError, match=r"positive='yes' is not one of the classes \['approved', 'denied'\]"):
        report.check(Limit("recall", gap=0.1, positive="yes"))


def test_verdicts_on_training_rows_draw_a_warning():
    report = torch_ct.fit_head(X, Y, SEX).report
    with pytest.warns(UserWarning, match="on the training rows"):
        assert report.check(Limit("accuracy", at_least=0.5)) == ["met"]
    assert str(report.rates).startswith("On the training rows")


def test_verdicts_hold_together_when_every_limit_is_just_kept():
    """Each rate of each of four groups is truly a half. One interval at a time would fail in nearly every run."""
    rates = ["accuracy", "selection_rate", "recall", "false_positive_rate", "precision"]
    limits, wrong = [Limit(rate, at_least=0.5, at_most=0.5) for rate in rates], 0
    for seed in range(60):
        predicted, y = np.random.default_rng(seed).integers(2, size=(2, 800))
        wrong += "missed" in evaluation(predicted, y, np.arange(800) % 4, confidence=0.8).check(limits)
    assert 0 < wrong <= 0.2 * 60


@pytest.mark.parametrize("tune", [False, True])
def test_a_head_that_predicts_one_class_draws_a_warning(tune):
    rare = np.arange(600) % 37 == 0
    with pytest.warns(UserWarning, match="predicts one class, False, .* cross the groups with the label"):
        torch_ct.fit_head(X, rare, SEX, tune=tune)
    assert torch_ct.fit_head(X, rare, list(zip(SEX, rare, strict=True))).predict(X).any()


def test_the_estimator_limits_the_attribute_as_it_is_given():
    model = WorstGroupClassifier(weight_decay=0.01, limits=[Limit("selection_rate", gap=0.02)])
    report = model.fit(np.c_[X, SEX == "M"], Y, sensitive_features=SEX).report_
    assert list(report) == ["F", "M"] and np.ptp([values(row)["selection_rate"] for row in report.values()]) <= 0.02
    model.set_params(limits=Limit("recall", at_least=0.5)).fit(X, Y, sensitive_features=np.c_[SEX == "M", X[:, 1] > 0])
    assert len(model.report_) == 4 and sum(row.size for row in model.report_.values()) == 600
