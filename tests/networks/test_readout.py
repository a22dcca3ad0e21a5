import copy
import io
import threading

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_ct
from torch_ct import Readout


def mlp():
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Linear(4, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 8), nn.Dropout(), nn.Tanh(), nn.Linear(8, 2)
    )


def rows(count=6):
    return torch.randn(count, 4, generator=torch.Generator().manual_seed(1))


def loader(count=120):
    inputs = rows(count)
    targets = (inputs[:, 0] + inputs[:, 1] * inputs[:, 2] > 0).long()
    return DataLoader(TensorDataset(inputs, targets, 2 * targets + (inputs[:, 3] > 0)), 50)


def hooks(model):
    return [hook for layer in model.modules() for hook in (*layer._forward_hooks, *layer._forward_pre_hooks)]


def unscaled(model, *inputs):
    widths = torch.tensor([tap.width for tap in model._taps])
    return model.features(*inputs) * 2.0 ** model.scale_exponents.repeat_interleave(widths)


def test_the_head_reads_each_hidden_layer():
    backbone = mlp()
    model = Readout(backbone, rows(), 3)
    assert model.layers == ("2", "6:input")
    assert torch.equal(unscaled(model, rows()), torch.cat([backbone[:3](rows()), backbone[:6](rows())], 1))
    assert torch.equal(model(rows()), model.head(model.features(rows())))


def test_activations_that_are_functions_are_included():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.third, self.first, self.second = nn.Linear(5, 7), nn.Linear(4, 6), nn.Linear(6, 5)

        def hidden(self, x):
            return [x := F.relu(layer(x), inplace=True) for layer in (self.first, self.second, self.third)]

        def forward(self, x):
            return self.hidden(x)[-1]

    net = Net()
    assert torch.equal(unscaled(Readout(net, rows(), 2), rows()), torch.cat(net.hidden(rows()), 1))


def test_only_the_head_trains_and_the_backbone_stays_in_eval_mode():
    backbone = mlp()
    before = copy.deepcopy(backbone.state_dict())
    model = nn.Sequential(Readout(backbone, rows(), 2)).train()
    assert model[0].training and not any(layer.training for layer in backbone.modules())
    model(rows()).sum().backward()
    assert [name for name, p in model.named_parameters() if p.grad is not None] == ["0.head.weight", "0.head.bias"]
    torch.testing.assert_close(backbone.state_dict(), before, rtol=0, atol=0)


def test_refit_head_certifies_it_and_a_cache_serves_it(tmp_path):
    model, data = Readout(mlp(), rows(), 2), loader()
    fit = torch_ct.refit_head(model, data, 1e-2, cache=tmp_path)
    inputs, targets, groups = data.dataset.tensors
    losses = F.cross_entropy(model(inputs), targets, reduction="none")
    penalty = 1e-2 / 2 * sum(p.square().sum() for p in model.head.parameters())
    worst = max(losses[groups == group].mean() for group in range(4))
    assert fit.certificate.certified and (worst + penalty).item() == pytest.approx(fit.certificate.upper, rel=1e-5)
    assert fit.certificate.upper < torch_ct.refit_head(mlp(), data, 1e-2).certificate.lower

    written = (tmp_path / "train" / "features.bin").stat().st_mtime_ns
    again = torch_ct.refit_head(Readout(mlp(), rows(), 2), data, 1e-2, cache=tmp_path)
    assert (tmp_path / "train" / "features.bin").stat().st_mtime_ns == written
    assert again.certificate.upper == pytest.approx(fit.certificate.upper)


def test_head_gap_measures_it():
    model = Readout(mlp(), rows(), 2)
    gap = torch_ct.HeadGap(model, loader(), 1e-2)
    before = gap()
    torch_ct.refit_head(model, loader(), 1e-2)
    assert gap() < 1e-3 < before


def test_copies_and_saved_states_compute_the_same():
    model = Readout(mlp(), rows(), 2)
    file = io.BytesIO()
    torch.save(model, file)
    file.seek(0)
    rebuilt = Readout(mlp(), torch.full((1, 4), 100.0), 2)
    rebuilt.load_state_dict(model.state_dict())
    twins, expected = [rebuilt, copy.deepcopy(model), torch.load(file, weights_only=False)], model(rows())
    nn.init.zeros_(model.backbone[0].weight)
    for twin in twins:
        assert torch.equal(twin(rows()), expected)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.bfloat16, 5e-2)])
def test_it_can_be_cast(dtype, tolerance):
    model = Readout(mlp(), rows(), 2)
    expected = model(rows()).to(dtype)
    torch.testing.assert_close(model.to(dtype)(rows().to(dtype)), expected, rtol=0, atol=tolerance)
    assert model.to("meta")(rows().to("meta", dtype)).shape == (6, 2)


def test_it_compiles_as_one_graph_and_exports():
    model = Readout(mlp(), rows(), 2)
    compiled = torch.compile(model, backend="eager", fullgraph=True)
    exported = torch.export.export(model, (rows(),), dynamic_shapes=(({0: torch.export.Dim.DYNAMIC},),)).module()
    for inputs in (rows(), rows() + 1):
        torch.testing.assert_close(compiled(inputs), model(inputs))
    torch.testing.assert_close(exported(rows(9)), model(rows(9)))
    assert not hooks(model)


def test_no_hook_is_left_even_after_an_error():
    backbone = mlp()
    with pytest.raises(RuntimeError, match="example_inputs"):
        Readout(backbone, torch.randn(2, 5), 2)
    assert not hooks(backbone) and backbone.training and backbone[0].weight.requires_grad
    model = Readout(backbone, rows(), 2)
    model(rows())
    with pytest.raises(RuntimeError):
        model(torch.randn(2, 5))
    assert not hooks(backbone)


def test_a_call_from_another_thread_does_not_leak_in():
    model = Readout(mlp(), rows(), 2)
    expected = model(rows())

    def interrupt(*_):
        handle.remove()
        thread = threading.Thread(target=model, args=(rows() + 1,))
        thread.start()
        thread.join()

    handle = model.backbone[3].register_forward_hook(interrupt)
    assert torch.equal(model(rows()), expected)


def test_work_in_place_after_a_layer_does_not_change_its_features():
    backbone, example = nn.Sequential(nn.ReLU(True), nn.Linear(4, 5), nn.ReLU(True), nn.Linear(5, 2)), rows()
    model = Readout(backbone, example, 2, layers=["1", "2:input"])
    assert torch.equal(example, rows())
    assert torch.equal(unscaled(model, rows()), backbone[:2](rows()).repeat(1, 2))


def test_layers_on_very_different_scales_get_one_scale():
    backbone = nn.Sequential(nn.Linear(4, 8, False), nn.ReLU(), nn.Linear(8, 8, False), nn.ReLU())
    with torch.no_grad():
        backbone[0].weight *= 1e-6
        backbone[2].weight *= 1e12
    for block in Readout(backbone, rows(), 2).features(rows(100)).split(8, 1):
        assert 0.3 < block.square().mean().sqrt() < 3
    assert Readout(backbone, torch.zeros(1, 4), 2)(rows()).isfinite().all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"backbone": F.relu}, TypeError, "must be an nn.Module"),
        ({"num_outputs": 0}, ValueError, "positive integer"),
        ({"example_inputs": torch.zeros(0, 4)}, ValueError, "at least one row"),
        ({"example_inputs": torch.full((2, 4), torch.nan)}, ValueError, "NaN or inf"),
        ({"layers": []}, ValueError, "one or more names"),
        ({"layers": [2]}, ValueError, "one or more names"),
        ({"layers": ["22"]}, ValueError, r"not a layer of the backbone. Did you mean one of \['2'\]"),
        ({"layers": ["2", "2"]}, ValueError, "twice"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        Readout(**{"backbone": mlp(), "example_inputs": rows(), "num_outputs": 2, **options})
