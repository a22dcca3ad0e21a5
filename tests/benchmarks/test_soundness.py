import json
import random
from collections import Counter
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F

from benchmarks.soundness import __main__ as command
from benchmarks.soundness.__main__ import main
from benchmarks.soundness.belongings import Damaged, watching
from benchmarks.soundness.cases import Options, draw
from benchmarks.soundness.entries import claims
from benchmarks.soundness.habits import ACCIDENTS, HEAD_CALLS, LAYERS, hidden_zero
from benchmarks.soundness.judge import Claim, faults
from benchmarks.soundness.models import Head, Network
from benchmarks.soundness.options import case_of, with_options
from benchmarks.soundness.reference import Reference
from benchmarks.soundness.summary import summarize
from benchmarks.soundness.trial import Outcome, trial


def without_habits(seed):
    return with_options(draw(seed))


def row_losses(case, scores):
    if case.loss == "cross_entropy":
        return cp.log_sum_exp(scores, axis=1) - scores[np.arange(len(case.targets)), case.targets]
    score, target = scores[:, 0], case.targets
    return {
        "logistic": cp.logistic(score) - cp.multiply(target, score),
        "mse": cp.square(score - target),
        "huber": cp.huber(score - target) / 2,
        "hinge": cp.pos(1 - cp.multiply(2 * target - 1, score)),
        "mae": cp.abs(score - target),
        "quantile": cp.maximum(0.75 * (target - score), 0.25 * (score - target)),
        "linear": -cp.multiply(target, score),
    }[case.loss]


@pytest.mark.parametrize(
    ("loss", "region"),
    [("cross_entropy", None), ("logistic", "ball"), ("mse", "box"), ("huber", None), ("linear", None)],
)
def test_the_judges_dual_function_is_cvxpys(loss, region):
    case = draw(1, entry="saddle", method="auto", dual="simplex", loss=loss, region=region)
    y, x = case.reference, cp.Variable(case.anchor.shape)
    losses = (case.members / case.members.sum(0)).T @ row_losses(case, case.design @ x.T)
    value = (y * case.scales) @ losses + y @ case.offsets + case.mu / 2 * cp.sum_squares(x - case.anchor)
    inside = {None: [], "box": [cp.abs(x) <= case.radius], "ball": [cp.norm(x, "fro") <= case.radius]}[region]
    expected = cp.Problem(cp.Minimize(value / case.scales[0]), inside).solve(cp.CLARABEL) * case.scales[0]
    assert float(Reference(case).dual(y, case.start)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("smooth", "loss", "l1"),
    [("logistic", "hinge", 0), ("mse", "mae", 0.05), ("mse", "quantile", 0), ("cross_entropy", "cross_entropy", 0.05)],
)
def test_the_judges_dual_function_is_cvxpys_with_kinks_and_a_band(smooth, loss, l1):
    case = draw(2, entry="fit_head", method="auto", dual="simplex", loss=smooth, units="unit", structure="duplicates")
    case = case.but(loss=loss, mu=0.01, options=Options(quantile=0.75, l1=l1, band="two_sides"))
    y, x, shares = case.reference, cp.Variable(case.anchor.shape), (case.members / case.members.sum(0)).T
    scores = case.design @ x.T
    value = y[:-2] @ shares[:-2] @ row_losses(case, scores) + (y[-2] - y[-1]) * shares[-1] @ scores[:, 0]
    value += y @ case.offsets + case.mu / 2 * cp.sum_squares(x - case.anchor) + l1 * cp.sum(cp.abs(x[:, : case.width]))
    expected = cp.Problem(cp.Minimize(value)).solve(cp.CLARABEL)
    assert float(Reference(case).dual(y, case.start)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("dual", ["simplex", "cvar", "chi_square", "l1", "kl", "box", "polytope"])
def test_the_judges_objective_is_cvxpys(dual):
    case = draw(1, entry="saddle", method="auto", dual=dual, loss="mse", structure="duplicates")
    y, p = cp.Variable(len(case.low), nonneg=True), case.reference
    penalty = {"chi_square": cp.sum_squares(y - p) / 2, "l1": cp.norm1(y - p), "kl": cp.sum(cp.rel_entr(y, p))}
    squares = (case.design @ case.start[0] - case.targets) ** 2
    losses = case.scales * (squares @ case.members) / case.members.sum(0) + case.offsets
    inside = [case.A @ y <= case.b] if dual == "polytope" else [] if dual == "box" else [cp.sum(y) == 1]
    value = (y @ losses - case.strength * penalty.get(dual, 0)) / case.scales[0]
    worst = cp.Problem(cp.Maximize(value), [y >= case.low, y <= case.high, *inside]).solve(cp.CLARABEL)
    expected = worst * case.scales[0] + case.mu / 2 * np.square(case.start - case.anchor).sum()
    assert float(Reference(case).objective(case.start, case.high)) == pytest.approx(expected, rel=1e-6)


def test_the_judge_catches_small_lies():
    case = draw(0, entry="fit_head", method="auto", dtype="float64", dual="simplex", units="unit", tol=1e-10, stop=None)
    (claim,) = claims(case, rtol=0)
    assert faults(claim) == []
    lies = {
        "under the objective": replace(claim, upper=claim.upper - 1e-9),
        "under the user's own model": replace(claim, outputs=claim.outputs * 1.001),
        "above another head": replace(claim, rival=claim.x, lower=claim.upper + 1e-9, upper=np.inf),
        "above the dual function": replace(claim, lower=claim.lower + 1e-9),
        "not in their set": replace(claim, weights=claim.weights * (1 + 1e-9)),
        "open gap": replace(claim, lower=claim.lower - 1e-6),
        "refuted": replace(claim, convexity="refuted"),
        "under the user's own losses": replace(claim, losses=Reference(case).losses(claim.x) * (1 + 1e-5)),
        "spare.weight was changed": replace(claim, moved=("spare.weight",)),
        "in spite of rare_flip": replace(claim, case=case.but(options=Options(habits=("rare_flip",)))),
    }
    for words, lie in lies.items():
        assert words in " ".join(faults(lie))
    too_low, too_high = lies["under the objective"], lies["above the dual function"]
    assert faults(replace(too_low, other_readings=(too_high,)))
    assert not faults(replace(too_low, other_readings=(too_high, claim)))


def test_the_judge_charges_half_precision_however_small_the_loss():
    case = draw(0, entry="fit_head", method="auto", dtype="bfloat16", dual="simplex", loss="mse", units="unit")
    x = np.ones_like(case.start)
    exact = case.design @ x.T
    case = case.but(targets=exact[:, 0] - 1e-2, offsets=0 * case.offsets, anchor=x)
    upper = float(Reference(case).objective(x, case.high)) * (1 + 1e-12)
    claim = Claim(case, -np.inf, upper, None, case.high, "budget", "proved", 1, x, exact)
    assert upper == pytest.approx(1e-4) and faults(claim) == []
    assert "under the user's own model" in faults(replace(claim, outputs=exact + 1e-7))[0]


def test_the_judges_weighted_and_smoothed_loss_is_torchs():
    case = draw(0, entry="fit_head", method="auto", loss="cross_entropy", units="unit", structure="one_group")
    weights = np.arange(1.0, 1 + len(case.anchor))
    case = case.but(options=Options(class_weight=weights, label_smoothing=0.25), mu=0.1, offsets=np.zeros(1))
    x, (design, targets, anchor) = torch.tensor(case.start), map(torch.tensor, (case.design, case.targets, case.anchor))
    optimizer = torch.optim.LBFGS([x.requires_grad_()], max_iter=200, tolerance_change=0, line_search_fn="strong_wolfe")

    def objective():
        optimizer.zero_grad()
        value = F.cross_entropy(design @ x.T, targets, torch.tensor(weights), label_smoothing=0.25)
        value = value + 0.05 * (x - anchor).square().sum()
        value.backward()
        return value.detach()

    assert float(Reference(case).objective(case.start, case.high)) == pytest.approx(optimizer.step(objective).item())
    assert float(Reference(case).dual(np.ones(1), case.start)) == pytest.approx(objective().item(), abs=1e-10)


@pytest.mark.parametrize("way", ["in_place", "views", "einsum", "view", "alias", "detach", "numpy", "cache", "buffer"])
def test_each_way_to_write_the_head_is_the_same_function(way):
    layer, features = torch.nn.Linear(3, 2), torch.randn(5, 3)
    head = Head(layer, way)
    for _ in range(2):
        head(features).sum().backward()
        torch.testing.assert_close(head(features), layer(features))
        with torch.no_grad():
            layer.weight.add_(1)


@pytest.mark.parametrize(
    ("words", "damage"),
    [
        ("the mode of the model", lambda model: model.eval()),
        ("habits.0.gains", lambda model: model.habits.eval()),
        ("habits.1.calls", lambda model: model.habits[1](torch.ones(1))),
        ("torch's generator", lambda model: torch.rand(1)),
        ("NumPy's generator", lambda model: np.random.rand()),
        ("Python's generator", lambda model: random.random()),
    ],
)
def test_the_judge_sees_damage(words, damage):
    case = draw(0, entry="mapping", dtype="float32").but(options=Options(habits=("frozen_merge", "observer")))
    model = Network(case, torch.device("cpu"))
    with pytest.raises(Damaged, match=words), watching(model):
        damage(model)


@pytest.mark.parametrize("way", range(6))
def test_a_hidden_choice_adds_nothing_to_the_loss(way):
    outputs = torch.tensor([[2.0], [-1.0], [0.5], [3.0]], requires_grad=True)
    zeros = hidden_zero(outputs, way)
    assert zeros.tolist() == [0] * 4 and not torch.autograd.grad(zeros.sum(), outputs)[0].any()


def test_the_draws_combine_up_to_three_habits():
    drawn = [case_of(seed).options.habits for seed in range(2000)]
    assert {habit for habits in drawn for habit in habits} >= {*LAYERS, *HEAD_CALLS, *ACCIDENTS}
    assert all(Counter(map(len, drawn))[count] > 50 for count in (1, 2, 3))


def test_the_judge_finds_a_lower_point_under_a_non_convex_constraint():
    case = draw(0, entry="constrained", method="auto", loss="logistic", units="unit", structure="plain")
    case = case.but(options=Options(rate_gap=True), mu=1e-3 * case.scales[0], anchor=0 * case.anchor)
    reference, y = Reference(case), np.eye(len(case.scales))[-1]
    plateau = 1e3 * np.ones_like(case.start)
    grid = 10 * np.random.default_rng(0).normal(size=(200, *case.start.shape))
    lowest = min(y @ (reference.losses(x) + case.offsets) + reference.ridge(x) for x in grid)
    assert reference.dual(y, plateau) <= lowest


def test_the_draws_cover_every_option_and_a_third_run_the_users_code():
    cases = [case_of(seed, "cuda") for seed in range(1000)]
    for name, default in vars(Options()).items():
        assert any(not np.array_equal(getattr(case.options, name), default) for case in cases), name
    assert sum(case.entry not in ("fit_head", "saddle") for case in cases) > len(cases) / 3


@pytest.mark.parametrize(
    ("entry", "options"),
    [
        ("fit_head", Options(standardize=True, bias_decay=1e-3, storage="sparse_with_duplicates", adjustment=1.0)),
        ("refit_head", Options(backbone="readout", label_smoothing=0.5, validation=True)),
        ("fit_head", Options(tune=True)),
        ("head_gap", Options(backbone="cnn", edit="backbone")),
        ("from_loader", Options(backbone="mlp", resume=True, edit="weight_decay", bias_decay=1e-2)),
        ("vector", Options(logs="item", style="in_place", certify=True)),
    ],
)
def test_true_claims_pass_with_options(entry, options):
    choices = {"dtype": "float64", "loss": "cross_entropy", "units": "unit", "structure": "plain", "dual": "simplex"}
    case = draw(0, entry=entry, method="auto", bias=True, stop=2, tol=1e-3, **choices)
    outcome = trial(case.but(options=options, mu=0.1 * case.scales[0]))
    assert (outcome.crash, outcome.faults) == ("", []) and outcome.claims >= 2


@pytest.mark.parametrize("seed", [100372, 100788, 120204, 120301, 140997, 144412, 253499, 270929, 277502])
def test_upper_covers_rounding_that_one_plain_run_hides(seed):
    outcome = trial(without_habits(seed))
    assert (outcome.crash, outcome.faults) == ("", [])


def test_half_precision_does_not_hide_a_numpy_alias_of_the_weights():
    outcome = trial(without_habits(234158))
    assert (outcome.crash, outcome.faults) == ("", [])


def test_a_checkpoint_restores_an_unused_parameter_that_was_edited():
    outcome = trial(without_habits(274751))
    assert (outcome.crash, outcome.faults) == ("", [])


@pytest.mark.parametrize(
    "seed", [1001641, 1001790], ids=["a loaded search is ahead of the model", "an equality at zero has a high price"]
)
def test_programs_with_habits_that_once_got_a_false_bound(seed):
    outcome = trial(case_of(seed, "cpu"))
    assert (outcome.crash, outcome.faults) == ("", [])


def test_upper_covers_the_outputs_of_a_weight_that_is_first_scaled():
    case = without_habits(3444)
    outcome = trial(case.but(options=replace(case.options, trap="alias")))
    assert (outcome.crash, outcome.faults) == ("", [])


@pytest.mark.parametrize("seed", [142444, 143557])
def test_tuning_survives_curvature_that_float32_cannot_hold(seed):
    outcome = trial(without_habits(seed))
    assert (outcome.crash, outcome.faults) == ("", [])


def test_the_command_resumes_and_reruns_seeds(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "trial_of_seed", lambda seed, device: Outcome(seed, "", "", "float64", "certified"))
    path = tmp_path / "results.jsonl"
    assert main(["--count", "2", "--results", str(path)]) == 0
    path.write_text(path.read_text() + '{"seed": 2, "ent')
    assert main(["--count", "3", "--results", str(path)]) == 0
    assert main(["--seeds", "1", "--results", str(path)]) == 0
    assert main(["--first", "2", "--count", "2", "--results", str(path)]) == 0
    assert [json.loads(line)["seed"] for line in path.read_text().splitlines()] == [0, 1, 2, 1, 3]
    path.write_text(path.read_text().replace('"commit": "', '"commit": "other'))
    assert main(["--count", "1", "--results", str(path)]) == 0
    assert len(path.read_text().splitlines()) == 6


def test_shards_share_the_seeds_and_a_last_call_sums_them_up(tmp_path, monkeypatch, capsys):
    solved, arguments = [], ["--first", "10", "--count", "5", "--results", str(tmp_path / "results.jsonl")]

    def solve(seed, device):
        solved.append(seed)
        return Outcome(seed, "", "", "float64", "certified", faults=["false"] * (seed == 13))

    monkeypatch.setattr(command, "trial_of_seed", solve)
    assert [main([*arguments, "--shard", shard, "2"]) for shard in "010"] == [0, 1, 0]
    capsys.readouterr()
    assert main(arguments) == 1 and solved == [10, 12, 14, 11, 13]
    printed = capsys.readouterr().out
    assert "5 problems" in printed and "false or damaged: 1 [13]" in printed


@pytest.mark.parametrize("flaw", [{"faults": ["false"]}, {"crash": "Traceback"}, {"status": "budget"}])
def test_any_flaw_fails_the_run(flaw):
    good = Outcome(0, "fit_head", "auto", "float64", "certified")
    assert summarize([good])
    assert not summarize([good, replace(good, **flaw)])


@pytest.mark.parametrize("entry", ["mapping", "refit_head"])
def test_state_is_not_blamed_on_a_draw_that_changes_nothing(entry):
    case = draw(0, entry=entry, method="auto", dtype="float64", units="unit", loss="mse", structure="plain")
    outcome = trial(case.but(options=Options(habits=("state_in_a_buffer", "idle_draw"))))
    assert (outcome.status, outcome.crash) == ("refused", "")


def test_a_frozen_layer_that_draws_in_a_worker_thread_is_refused_before_any_step():
    case = draw(0, entry="mapping", method="auto", dtype="float64", units="unit", loss="mse", structure="plain", stop=1)
    outcome = trial(case.but(options=Options(habits=("dropout_left_on", "worker_thread"))))
    assert (outcome.status, outcome.claims, outcome.crash) == ("refused", 0, "")
