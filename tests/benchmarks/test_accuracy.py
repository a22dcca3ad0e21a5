import pytest
import torch
from torch import nn

from benchmarks.accuracy import heads, networks
from benchmarks.accuracy.scores import accuracies, measure, table
from benchmarks.fashion import Split


def split(rows, seed):
    """Separable classes, far from the origin and in odd units, so that a wrongly folded scaler shows."""
    targets = torch.arange(rows) % 2
    features = torch.randn(rows, 3, generator=torch.Generator().manual_seed(seed)) + 5 * targets[:, None]
    return Split(10 * features + 100, targets, torch.arange(rows) % 4)


@pytest.mark.parametrize("name", heads.METHODS)
def test_each_method_gives_a_head_for_the_raw_features(name):
    head, _ = heads.METHODS[name](split(160, 0), split(40, 1), 0)
    assert accuracies(head, split(80, 2))[0] > 0.9


def test_a_network_trains_under_the_worst_group_loss(monkeypatch):
    monkeypatch.setattr(networks, "BATCH", 8)
    monkeypatch.setattr(networks, "shufflenet_v2_x0_5", lambda num_classes: nn.Linear(3, num_classes, bias=False))
    monkeypatch.setattr(networks, "EPOCHS", 20)
    train = split(160, 0)
    train = train._replace(inputs=train.inputs - train.inputs.mean())
    model, note = networks.train_network(train, train, 0, balanced=True, step_size=0.1)
    assert accuracies(model, train)[0] > 0.9 and note.startswith("epoch")


def test_scores_are_measured_once_and_tabulated(tmp_path):
    test = Split(torch.eye(2)[[0, 0, 1, 0]], torch.tensor([0, 0, 1, 1]), torch.tensor([0, 0, 1, 1]))
    first = measure(tmp_path / "result.json", lambda: (nn.Identity(), "as is"), test)
    assert (first["worst"], first["mean"]) == (50, 75)
    assert measure(tmp_path / "result.json", lambda: pytest.fail("trained again"), test) == first
    assert "| identity | 50.0 ± 0.0 | 75.0 ± 0.0 |" in table({"identity": [first, first]})
