"""What crosses between the host and a simulated device, and how many operations it is asked for."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.devices import simulated_device as simulated
from tests.devices.runs import G, X, Y, device_closures, run_closures, run_head
from tests.linear import DECAY, closures, make_model
from torch_ct import GroupDROCertifier, fit_head
from torch_ct.certifiers import subject
from torch_ct.kernels import losses as head
from torch_ct.kernels import table
from torch_ct.kernels.chunk import Chunk
from torch_ct.kernels.row_losses import CrossEntropy
from torch_ct.proof import store


@pytest.fixture
def device():
    return simulated.simulate("cuda")


def test_transfers(device, monkeypatch):
    monkeypatch.setattr(head, "_FLOAT32_FROM", 0)
    for run in (run_head, run_closures):
        simulated.TRANSFERS.clear()
        certificate, _ = run(device)
        assert 0 < len(simulated.TRANSFERS) <= 20 * (certificate.gradient_calls + certificate.value_calls)


def test_what_is_larger_than_the_groups_crosses_only_at_the_start_and_the_end(device):
    for run in (run_head, run_closures):
        counts = []
        for tol in (1e-2, 1e-6):
            simulated.TRANSFERS.clear()
            certificate, _ = run(device, tol=tol)
            counts.append((certificate.gradient_calls, sum(size > 16 for size in simulated.TRANSFERS)))
        (few, short), (many, long) = counts
        assert few < many and long == short


def test_a_block_makes_no_more_transfers_when_longer(device):
    counts = []
    for length in (20, 50):
        model, options = make_model(30).to(device), {"block_length": length}
        losses = device_closures(model, device)
        certifier = GroupDROCertifier(model, losses, DECAY, method="transport", method_options=options, smoothness=9)
        while not certifier.done:
            calls = certifier.certificate.gradient_calls
            simulated.TRANSFERS.clear()
            certifier.step()
            count = len(simulated.TRANSFERS)
            if certifier.certificate.gradient_calls == calls + length + 1:
                counts.append(count)
                break
    short, long = counts
    assert long <= short + 3 < 23


def test_a_widening_copy_is_refused_on_mps():
    ones, wide = torch.ones(2).to(simulated.simulate("mps")), torch.zeros(2, dtype=torch.float64)
    for copy in (wide.copy_, lambda source: source.to("cpu", torch.float64)):
        with pytest.raises(RuntimeError, match="move, then cast"):
            copy(ones)


@pytest.mark.parametrize("bias", [False, True])
def test_the_kernels_steer_a_linear_layer_on_mps(bias, monkeypatch):
    device, matches, match_head = simulated.simulate("mps"), [], subject.match_head
    monkeypatch.setattr(subject, "match_head", lambda *args: matches.append(match_head(*args)) or matches[-1])
    model = nn.Linear(30, 3, bias).to(device)
    assert GroupDROCertifier(model, device_closures(model, device), DECAY).solve().certified
    assert matches[0].order.shape == (3, 30 + bias) and len(matches[0].groups) == len(X)


def test_a_trained_batch_norm_needs_no_float64_kernel_on_rocm(device, monkeypatch):
    monkeypatch.setattr(simulated, "HAS_MIOPEN", True)
    model = nn.BatchNorm1d(3).to(device)
    losses = closures(lambda x: model(x.to(device).view(-1, 3, 10)).mean(2), X, Y, G, loss_on(device))
    certificate = GroupDROCertifier(model, losses, DECAY).solve()
    assert certificate.certified and certificate.convexity == "proved"
    assert certificate.settings["relative_error"] < 1e-13


def test_a_ddp_model_takes_inputs_from_the_host(device):
    torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    try:
        model = nn.parallel.DistributedDataParallel(make_model(30, dtype=torch.float32))
        model.module.to(device)  # Gloo cannot send from this device, so the wrapper learns of it afterwards
        model.device_type, model.device_ids = device.type, [0]
        certificate = GroupDROCertifier(model, closures(model, X, Y, G, loss_on(device)), DECAY).solve()
    finally:
        torch.distributed.destroy_process_group()
    assert certificate.certified and certificate.upper == pytest.approx(run_closures(device)[0].upper, abs=1e-6)


@pytest.mark.parametrize("room", [2**32, 0])
def test_features_stay_on_the_device_while_they_fit_though_a_loss_is_logged(device, room, monkeypatch):
    monkeypatch.setattr(store, "memory_of", lambda where: room if where == device else 2**32)
    model = nn.Sequential(nn.Linear(30, 64).requires_grad_(False), make_model(64, dtype=torch.float32)).to(device)
    inputs, log = X.to(device), []

    def loss(outputs, targets):
        value = loss_on(device)(outputs, targets)
        log.append(value.item())
        return value

    simulated.TRANSFERS.clear(), simulated.UPLOADS.clear()
    assert GroupDROCertifier(model, closures(model, inputs, Y, G, loss), DECAY, tol=1e-4).solve().certified
    down, up = (
        sum(size for size in sizes if 1000 < size <= 64 * len(X)) for sizes in (simulated.TRANSFERS, simulated.UPLOADS)
    )
    assert (down <= 4 * 64 * len(X) and not up) if room else up > 4 * 64 * len(X)


def loss_on(device):
    return lambda outputs, targets: F.cross_entropy(outputs, targets.to(device))


def test_sums_by_group(device):
    members = np.repeat([2, 0, 1, 0], [1, 3000, 7, 600])
    terms, totals = torch.randn(2, len(members), dtype=torch.float64), torch.zeros(3, 2, dtype=torch.float64).to(device)
    Chunk(slice(0, len(members)), members).add_by_group(totals, terms.to(device))
    torch.testing.assert_close(totals.cpu(), torch.stack([terms[:, members == k].sum(1) for k in range(3)]))


@pytest.mark.parametrize("groups", [10, 1000])
def test_launches_at_the_shape_of_imagenet(device, groups, monkeypatch):
    """On a device with 80 GB. Ten groups get a Jacobian; a thousand get one weighted gradient."""
    monkeypatch.setattr(simulated, "SHAPES_ONLY", True)
    monkeypatch.setattr(table, "memory_of", lambda _: 80e9)
    rows, width, classes = 1_281_167, 2048, 1000
    labels, w = np.arange(rows) % classes, np.full(groups, 1 / groups)
    data = table.Table(torch.empty(rows, width, device=device), np.arange(rows), labels % groups, classes)
    sizes = {"groups": groups, "outputs": classes, "total_rows": rows, "values_per_row": width}
    losses = head.HeadLosses(data, torch.from_numpy(labels), np.ones(rows), CrossEntropy(), bias=True, **sizes)

    def by_weights(x, in_float32):
        losses.forward(x, in_float32)
        losses.backward(x, w, in_float32)

    for in_float32 in (True, False):
        for _ in range(2):  # the first pass also makes the sorted copy
            x = torch.empty(classes * (width + 1), dtype=torch.float64, device=device)
            simulated.LAUNCHES.clear(), simulated.UPLOADS.clear()
            losses._forward = None
            (losses.jacobian if groups == 10 else by_weights)(x, in_float32)
        print(f"{groups} groups, float32 {in_float32}: {len(simulated.LAUNCHES)} launches, uploads {simulated.UPLOADS}")
        assert 0 < len(simulated.LAUNCHES) <= 300 and sum(simulated.UPLOADS) <= groups


def test_many_folds_and_classes_fit_in_the_devices_memory(device, monkeypatch):
    memory, generator = 32e6, torch.Generator().manual_seed(0)
    monkeypatch.setattr(table, "memory_of", lambda _: memory)
    features, labels = torch.randn(10_000, 16, generator=generator).to(device), torch.arange(10_000) % 32
    before = simulated.Memory.peak = simulated.Memory.used
    with pytest.warns(UserWarning, match="not certified|budget"):
        fit_head(features, labels, labels % 2, tune=True, folds=10, max_passes=8)
    assert simulated.Memory.peak - before < 0.5 * memory
