"""Each entry point on a device gives what it gives on the host."""

import copy
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_ct
from tests.devices.runs import G, X, Y, run_closures, run_head, run_loader, run_sketched, run_wide
from tests.linear import assert_true_bounds, make_model


@pytest.mark.parametrize(
    "run", [run_head, run_sketched, run_wide, run_closures, run_loader, partial(run_closures, vector=True, tol=1e-2)]
)
def test_true_bounds_for_a_model_that_stays_on_the_device(device, run):
    certificate, model = run(device)
    assert certificate.certified and certificate.convexity == "proved" and model.weight.device == device
    judged = make_model(30, dtype=torch.float32)
    judged.load_state_dict({name: tensor.cpu() for name, tensor in model.state_dict().items()})
    assert_true_bounds(certificate, judged, X, Y, G)


def test_options_on_the_host(device):
    assert run_head(device, standardize=True, anchor=make_model(30), validation=(X, Y, G))[0].certified


def test_kinks_and_l1(device):
    rows = X[:60, 1:5], X[:60, :1], G[:60]
    expected = torch_ct.fit_head(*rows, "mae", 0.1, l1=0.02).certificate.upper
    fit = torch_ct.fit_head(rows[0].to(device), rows[1].to(device), rows[2], "mae", 0.1, l1=0.02)
    model, loss = nn.Linear(4, 1).to(device), nn.L1Loss(reduction="none")
    certifier = torch_ct.GroupDROCertifier.from_loader(model, [rows], loss, 0.1, l1={"weight": 0.02})
    for certificate in fit.certificate, certifier.solve():
        assert certificate.certified and certificate.upper == pytest.approx(expected, abs=2e-6)


def test_a_saddle_function(device):
    result = torch_ct.solve_saddle(lambda x, y: x @ x / 2 + y @ x, torch.ones(2).to(device), torch_ct.Simplex(2), 1.0)
    assert result.certificate.lower <= -0.25 <= result.certificate.upper and result.x.device == device


def test_a_whole_network(device, tmp_path):
    torch.manual_seed(0)
    loader = [(x, (x[:, 0] > 0).long(), torch.arange(60) % 2) for x in torch.randn(120, 4).split(60)]
    on_host = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 2))
    model = copy.deepcopy(on_host).to(device)
    for loss in (None, lambda logits, labels: F.cross_entropy(logits, labels, reduction="none")):
        gaps = [torch_ct.HeadGap(network, loader, 0.1, loss=loss)() for network in (model, on_host)]
        assert gaps[0] == pytest.approx(gaps[1], abs=2e-4)
    optimum = torch_ct.refit_head(on_host, loader, 0.1).certificate.upper
    for cache in (None, tmp_path, tmp_path):
        fit = torch_ct.refit_head(model, loader, 0.1, cache=cache)
        assert fit.certificate.upper == pytest.approx(optimum, abs=1e-5)
        assert torch.equal(model[-1].weight.cpu(), fit.head.weight.cpu())


@pytest.mark.parametrize(("trained", "convexity"), [([1], "proved"), ([2], "proved"), ([1, 2], "assumed")])
@pytest.mark.parametrize("norm", [partial(nn.BatchNorm1d, 10), partial(nn.RMSNorm, 3, 1e-6)])
def test_layers_with_kernels_of_their_own_get_the_hosts_proof(device, norm, trained, convexity):
    """CUDA has cudnn_batch_norm, MPS has linear, and both have _fused_rms_norm."""
    for place in ("cpu", device):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Unflatten(1, (10, 3)), norm(), nn.Linear(3, 3)).requires_grad_(False).to(place)
        for index in trained:
            model[index].requires_grad_()
        x, y = X[:40].to(place), Y[:40].to(place)
        certifier = torch_ct.GroupDROCertifier(model, [lambda: F.cross_entropy(model(x).mean(1), y)], 0.1)  # noqa: B023
        assert certifier.certificate.convexity == convexity
