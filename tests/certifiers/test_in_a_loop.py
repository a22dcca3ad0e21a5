"""A certifier in an ordinary training loop: it trains, or says why it cannot."""

import copy
import math
import warnings
from collections import defaultdict
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.linear import DECAY, closures, flat, make_data, make_model
from torch_ct import ConstrainedCertifier, GroupDROCertifier, solve_saddle
from torch_ct.dual.domains import Simplex

X, Y, G = make_data(rows=60)
pytestmark = pytest.mark.filterwarnings("ignore:not certified")


class Log(defaultdict):
    def __init__(self):
        super().__init__(list)

    def add_scalar(self, tag, value, step):
        self[tag].append((step, value))


def on_a_backbone():
    torch.manual_seed(0)
    backbone = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4)).double().requires_grad_(False)
    loop = SimpleNamespace(model=nn.Sequential(backbone, make_model()), x=X)
    losses = [lambda k=k: F.cross_entropy(loop.model(loop.x[k::3]), Y[k::3]) for k in range(3)]
    loop.certifier = GroupDROCertifier(loop.model, losses, DECAY)
    return loop


CHANGES = {
    "mini-batch": lambda loop: setattr(loop, "x", loop.x.roll(1, 0)),
    "running_mean.*eval": lambda loop: loop.model(X),
    "'0.0.weight'": lambda loop: loop.model[0][0].weight.mul_(1.1),
    "another optimizer": lambda loop: loop.model[1].weight.data.mul_(0.9),
    "weight_decay": lambda loop: setattr(loop.certifier, "weight_decay", 0.9 * loop.certifier.weight_decay),
}


@pytest.mark.parametrize("cause", CHANGES)
def test_a_problem_that_changes_before_every_step_is_named(cause):
    loop = on_a_backbone()
    with pytest.raises(ValueError, match=f"{cause}.*GroupDROLoop"):
        for _ in range(4):
            CHANGES[cause](loop)
            before = flat(loop.model)
            loop.certifier.step()
            assert not torch.equal(flat(loop.model), before)
    assert math.isfinite(loop.certifier.step()) and loop.certifier.solve().certified


def test_a_problem_that_changes_now_and_then_is_trained():
    loop = on_a_backbone()
    for _ in range(5):
        loop.model(X)
        first, second = loop.certifier.step(), loop.certifier.step()
        assert second <= first < 1.0


def test_a_scheduler_runs_changes_nothing_and_resumes():
    scheduled, plain, resumed = (on_a_backbone().certifier for _ in range(3))
    scheduler = torch.optim.lr_scheduler.StepLR(scheduled, 1, 0.5)
    for _ in range(3):
        assert scheduled.step() == plain.step()
        scheduler.step()
    resumed.load_state_dict(scheduled.state_dict())
    assert torch.optim.lr_scheduler.StepLR(resumed, 1, 0.5, last_epoch=2).base_lrs == [1.0]


def test_unfrozen_parameters_may_be_added_as_a_group_and_others_may_not():
    loop = on_a_backbone()
    norm = loop.model[0][1]
    loop.certifier.add_param_group({"params": norm.requires_grad_().parameters(), "lr": 0.1})
    loop.certifier.step()
    assert norm.bias.any() and len(loop.certifier.param_groups) == 1
    for group in ({"params": make_model().parameters()}, {"params": [norm.bias], "weight_decay": 1.0}):
        with pytest.raises(ValueError, match="one parameter group"):
            loop.certifier.add_param_group(group)


def test_a_copied_module_trains_with_its_own_certifier():
    model, loss_fn = nn.Sequential(make_model()), nn.CrossEntropyLoss(reduction="none")
    model.certifier = GroupDROCertifier.from_loader(model, [(X, Y, G)], loss_fn, DECAY, writer=Log())
    model.certifier.step()
    before, twin = flat(model), copy.deepcopy(model)
    twin.certifier.weight_decay = 2 * DECAY
    certificate = twin.certifier.solve()
    assert certificate.certified and certificate.matches(twin) and torch.equal(flat(model), before)
    assert model.certifier.solve().upper < certificate.lower


def test_a_copy_whose_closures_call_the_original_is_refused_by_name():
    model = make_model()
    model.certifier = GroupDROCertifier(model, closures(model, X, Y, G), DECAY)
    before, twin = flat(model), copy.deepcopy(model)
    with pytest.raises(ValueError, match="deep copy"):
        twin.certifier.step()
    assert torch.equal(flat(model), before) and torch.equal(flat(twin), before)


def test_a_compiled_model_and_step_take_the_same_steps():
    def steps(compiled):
        model = make_model()
        anchor, model = copy.deepcopy(model.state_dict()), compiled(model)
        certifier = GroupDROCertifier(model, closures(model, X, Y, G), DECAY, anchor=anchor)
        step = compiled(certifier.step)
        return [step() for _ in range(3)]

    assert steps(lambda part: torch.compile(part, backend="eager")) == steps(lambda part: part)


def test_each_call_of_certify_is_logged_after_the_last():
    model, log = make_model(), Log()
    certifier, uppers = GroupDROCertifier(model, closures(model, X, Y, G), DECAY, writer=log), []
    for _ in range(2):
        uppers.append(certifier.certify().upper)
        model.weight.data.mul_(0.5)
    assert log["certificate/upper"] == list(enumerate(uppers)) and len(log["certificate/lower"]) == 2


def test_closures_that_share_a_variable_are_named():
    model, late = make_model(), {}
    losses = closures(model, X, Y, G)
    for k in (1, 2):
        late[f"group {k}"] = lambda: losses[k]()  # noqa: B023
    with pytest.warns(UserWarning, match="identical losses: 'group 1', 'group 2'. If"):
        GroupDROCertifier(model, {"first": losses[0], **late})
    with pytest.warns(UserWarning, match="identical losses: 'group 1', 'group 2'. If"):
        ConstrainedCertifier(model, losses[0], {name: (closure, 1.0) for name, closure in late.items()})
    with warnings.catch_warnings(action="error"):
        slack = {k: (lambda k=k: F.relu(losses[k]() - 50), 0.0) for k in (1, 2)}
        ConstrainedCertifier(model, losses[0], slack)


@pytest.mark.parametrize("stale", [False, True])
def test_a_checkpoint_beside_another_frozen_part_names_it(stale):
    saved, other = on_a_backbone(), on_a_backbone()
    saved.certifier.step()
    saved.model[1].bias.data += stale
    other.model[0][0].weight.mul_(2)
    told = pytest.warns(UserWarning, match="0.0.weight") if stale else pytest.raises(ValueError, match=r"0\.0\.weight")
    with told:
        other.certifier.load_state_dict(saved.certifier.state_dict())


def test_a_network_shows_no_lower_bound_before_the_probes():
    torch.manual_seed(0)
    model, log = nn.Sequential(nn.Linear(4, 5), nn.ReLU(), nn.Linear(5, 3)).double(), Log()
    certifier = GroupDROCertifier(model, closures(model, X, Y, G), 0.1, writer=log)
    found = [certifier.solve(max_passes=6), certifier.certify(max_passes=8), certifier.solve(max_passes=5)]
    assert {certificate.lower for certificate in found} == {-math.inf} and "probed" in found[0].message
    assert not log["certificate/lower"] and not log["certificate/gap"] and log["search/gap"]


def test_a_saddle_function_has_a_lower_bound_only_once_it_is_probed():
    def solve(**budget):
        return solve_saddle(lambda x, y: y @ (x - X[:2]).square().sum(1), X[2], Simplex(2), 1.0, **budget).certificate

    assert solve(max_passes=15).lower == -math.inf < solve().lower
