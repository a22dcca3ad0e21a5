"""A certifier where PyTorch expects an optimizer."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from tests.linear import DECAY, closures, flat, make_data, make_model
from torch_ct import GroupDROCertifier

X, Y, G = make_data(rows=30)
pytestmark = pytest.mark.filterwarnings("ignore:not certified", "ignore:torch.distributed is disabled")


def build():
    model = make_model()
    return model, GroupDROCertifier(model, closures(model, X, Y, G), {"weight": DECAY, "bias": DECAY / 100})


def test_a_closure_is_called_once_a_step_and_does_not_steer_it():
    (model, certifier), (_, plain), calls = build(), build(), []

    def closure():
        calls.append(torch.is_grad_enabled())
        model(X).sum().backward()

    with torch.no_grad():
        assert [certifier.step(closure) for _ in range(3)] == [plain.step() for _ in range(3)]
    assert calls == [True] * 3


def test_a_grad_scaler_can_step_it():
    (model, certifier), (_, plain), scaler = build(), build(), torch.amp.GradScaler("cpu")
    scaler.scale(model(X).mean()).backward()
    assert scaler.step(certifier) == plain.step()


def test_state_dict_hooks_see_and_may_replace_the_whole_state():
    (model, certifier), (resumed, other), events = build(), build(), []
    certifier.register_state_dict_pre_hook(lambda _: events.append("saving"))
    certifier.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    other.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    other.register_load_state_dict_post_hook(lambda loaded: events.append(loaded.done))
    certifier.solve()
    other.load_state_dict(certifier.state_dict())
    assert events == ["saving", True] and torch.equal(flat(resumed), flat(model))


@pytest.mark.parametrize("helpers", [False, True])
def test_a_distributed_checkpoint_resumes_the_run(helpers, tmp_path):
    def entries(model, certifier):
        before = flat(model)
        states = get_state_dict(model, certifier) if helpers else (model, certifier)
        assert torch.equal(flat(model), before)
        return dict(zip(("model", "optimizer"), states, strict=True))

    model, certifier = build()
    saved = certifier.solve(max_passes=10)
    dcp.save(entries(model, certifier), checkpoint_id=tmp_path)
    resumed, other = build()
    loaded = entries(resumed, other)
    dcp.load(loaded, checkpoint_id=tmp_path)
    if helpers:
        set_state_dict(resumed, other, model_state_dict=loaded["model"], optim_state_dict=loaded["optimizer"])
    assert (other.certificate.lower, other.certificate.upper) == (saved.lower, saved.upper)
    assert other.solve().upper == certifier.solve().upper and torch.equal(flat(resumed), flat(model))
