import pytest
import torch
from torch import nn

from benchmarks.accuracy import comparison, floors, peers
from benchmarks.accuracy.scores import measure, table
from benchmarks.accuracy.tasks import Task
from benchmarks.fashion import Split


def split(rows, seed):
    """Separable classes, far from the origin and in odd units, so that a wrongly folded scaler shows."""
    targets = torch.arange(rows) % 2
    features = torch.randn(rows, 3, generator=torch.Generator().manual_seed(seed)) + 5 * targets[:, None]
    return Split(10 * features + 100, targets, torch.arange(rows) % 4)


def task(seed):
    return Task(split(160, seed), split(80, seed + 1))


def test_each_method_gives_a_head_for_the_raw_features(tmp_path, monkeypatch):
    monkeypatch.setattr(peers, "ONLINE_STEPS", 30)
    results = {"easy": comparison.run_task("easy", task, [0], tmp_path, [*peers.PEERS, comparison.OURS])}
    assert len(results["easy"]) >= 5 and all(runs[0]["worst"] > 90 for runs in results["easy"].values())
    assert comparison.accuracy_table(results, ["easy"]).splitlines()[2].startswith("| easy | **100.0** |")
    assert comparison.summary(results, ["easy"]).endswith("1 of 1 certified, 100% covered")


@pytest.mark.filterwarnings("ignore:Setting a value on a Series")
def test_every_method_keeps_a_floor_that_a_plain_fit_would_miss():
    def overlapping(rows, seed):
        targets = (torch.arange(rows) % 5 == 0).long()
        return Split(
            torch.randn(rows, 2, generator=torch.Generator().manual_seed(seed)) + targets[:, None], targets, targets
        )

    case = floors.Case(lambda seed: Task(overlapping(1000, 0), overlapping(5000, 1)), [1], 1, 0.8)
    found = floors.peers(case, case.draw(0)) | {"ours": floors.with_floors(case, case.draw(0))}
    assert len(found) == 3 and all(accuracies[1] == pytest.approx(0.8, abs=0.08) for accuracies in found.values())


def test_scores_are_measured_once_and_tabulated(tmp_path):
    test = Split(torch.eye(2)[[0, 0, 1, 0]], torch.tensor([0, 0, 1, 1]), torch.tensor([0, 0, 1, 1]))
    first = measure(tmp_path / "result.json", lambda: (nn.Identity(), "as is"), test)
    assert (first["worst"], first["mean"]) == (50, 75)
    assert measure(tmp_path / "result.json", lambda: pytest.fail("trained again"), test) == first
    assert "| identity | 50.0 | 0.0 | 75.0 |" in table({"identity": [first, first]})
