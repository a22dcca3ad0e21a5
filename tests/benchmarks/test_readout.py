import pytest
import torch
from torch import nn

from benchmarks import feature_cache
from benchmarks.accuracy import readout, readout_methods
from benchmarks.accuracy.readout_tasks import Backbone
from benchmarks.fashion import Split


def forgetful():
    """A network whose last layer has lost the input's first column, which its first layer keeps."""
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 4), nn.Tanh())
    with torch.no_grad():
        network[0].weight.copy_(torch.eye(3))
        network[2].weight[:, 0] = 0
    network.register_forward_pre_hook(lambda network, args: args[0].to(network[0].weight.dtype))
    return network


def split(rows, seed):
    targets = torch.arange(rows) % 2
    inputs = torch.randn(rows, 3, generator=torch.Generator().manual_seed(seed))
    inputs[:, 0] += 6 * targets - 3
    return Split(inputs, targets, targets)


@pytest.mark.parametrize(("method", "learns"), [("last-layer", False), ("readout", True), ("fine-tuning", True)])
def test_only_the_last_layer_misses_what_the_network_forgets(method, learns, tmp_path, monkeypatch):
    monkeypatch.setattr(feature_cache, "FOLDER", tmp_path)
    backbone = Backbone(forgetful, lambda inputs: inputs, (0.1,), ())
    study = readout_methods.Study("toy", backbone, split(200, 0), split(200, 1))
    assert (readout.score(study, method, 0, tmp_path)["worst"] > 90) == learns
