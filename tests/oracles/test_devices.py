"""The same checks on a simulated accelerator, and on CUDA and MPS where there is one."""

import subprocess
import sys
from functools import partial

import pytest
import torch
import torch.nn.functional as F

from tests.linear import DECAY, assert_true_bounds, make_data, make_model
from torch_ct import GroupDROCertifier, Simplex, fit_head, solve_saddle
from torch_ct.oracles import parameters
from torch_ct.oracles.linear import losses as head

X, Y, G = make_data(rows=400, columns=30, dtype=torch.float32)


def run_head(device, **options):
    fit = fit_head(X.to(device), Y.to(device), G, weight_decay=DECAY, **options)
    return fit.certificate, fit.head


def device_closures(model, device):
    parts = [(X[k == G].to(model.weight.dtype).to(device), Y[k == G].to(device)) for k in range(3)]
    return [lambda x=x, y=y: F.cross_entropy(model(x), y) for x, y in parts]


def run_closures(device, vector=False, **options):
    model = make_model(30, dtype=torch.float32).to(device)
    losses = device_closures(model, device)
    stacked = lambda: torch.stack([loss() for loss in losses])  # noqa: E731
    return GroupDROCertifier(model, stacked if vector else losses, DECAY, **options).solve(), model


def run_loader(device):
    model, loss = make_model(30, dtype=torch.float32).to(device), partial(F.cross_entropy, reduction="none")
    return GroupDROCertifier.from_loader(model, [(X, Y, G)], loss, DECAY, tol=1e-2).solve(), model


def check_results_stay_on(device):
    for run in (run_head, run_closures, run_loader, partial(run_closures, vector=True, tol=1e-2)):
        certificate, model = run(device)
        assert certificate.certified and model.weight.device.type == device.type
        judged = make_model(30, dtype=torch.float32)
        judged.load_state_dict({name: tensor.cpu() for name, tensor in model.state_dict().items()})
        assert_true_bounds(certificate, judged, X, Y, G)
    assert run_head(device, standardize=True, anchor=make_model(30), validation=(X, Y, G))[0].certified
    result = solve_saddle(lambda x, y: x @ x / 2 + y @ x, torch.ones(2).to(device), Simplex(2), 1.0)
    assert result.certificate.lower <= -0.25 <= result.certificate.upper and result.x.device.type == device.type


def check_transfers(device, transfers):
    for run in (run_head, run_closures):
        transfers.clear()
        certificate, _ = run(device)
        assert 0 < len(transfers) <= 20 * (certificate.gradient_calls + certificate.value_calls)
        # Beyond G x G arrays, only the labels, the witness's figures for each row and the hashed parameters cross.
        assert sum(size > 16 for size in transfers) <= 4, [size for size in transfers if size > 16]


def check_a_block_makes_no_more_transfers_when_longer(device, transfers):
    counts = []
    for length in (40, 160):
        model, options = make_model(30).to(device), {"block_length": length}
        losses = device_closures(model, device)
        certifier = GroupDROCertifier(model, losses, DECAY, method="transport", method_options=options, smoothness=9)
        while not certifier.done:
            calls = certifier.certificate.gradient_calls
            transfers.clear()
            certifier.step()
            count = len(transfers)
            if certifier.certificate.gradient_calls == calls + length + 1:
                counts.append(count)
                break
    short, long = counts
    assert long <= short + 3 < 43


def check_a_widening_copy_is_refused(device):
    ones, wide = torch.ones(2).to(device), torch.zeros(2, dtype=torch.float64)
    for copy in (wide.copy_, lambda source: source.to("cpu", torch.float64)):
        with pytest.raises(RuntimeError, match="move, then cast"):
            copy(ones)


def test_on_a_simulated_accelerator():
    assert subprocess.run([sys.executable, "-m", "tests.oracles.test_devices"], timeout=600).returncode == 0


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_on_cuda():
    check_results_stay_on(torch.device("cuda"))


@pytest.mark.skipif(not torch.backends.mps.is_available(), reason="needs an MPS device")
def test_on_mps():
    check_results_stay_on(torch.device("mps"))


if __name__ == "__main__":
    from tests.oracles import simulated_device

    head._FLOAT32_FROM = 0
    check_results_stay_on(simulated_device.DEVICE)
    check_transfers(simulated_device.DEVICE, simulated_device.TRANSFERS)
    check_a_block_makes_no_more_transfers_when_longer(simulated_device.DEVICE, simulated_device.TRANSFERS)
    parameters.WITHOUT_FLOAT64.add("simulated")
    simulated_device.REFUSED.add(torch.float64)
    check_a_widening_copy_is_refused(simulated_device.DEVICE)
    check_results_stay_on(simulated_device.DEVICE)
