import torch
from torch import nn

from benchmarks.fashion import Split
from benchmarks.loop import comparison, timing
from benchmarks.loop.tasks import Task


def split(rows, seed):
    """The second column is a shortcut, which is wrong for a tenth of the rows."""
    generator = torch.Generator().manual_seed(seed)
    labels, rare = torch.arange(rows) % 2, torch.arange(rows) % 20 < 2
    inputs = torch.stack([labels - 0.5, 2.0 * (labels ^ rare) - 1], 1) + torch.randn(rows, 2, generator=generator) / 3
    return Split(inputs, labels, 2 * labels + rare)


def draw(seed):
    def network():
        return nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 2))

    return Task(split(400, seed), split(240, 10), split(2000, 11), network, epochs=2, batch=50, rate=0.05)


def test_every_method_runs_and_the_tables_show_it(tmp_path):
    results = {"toy": comparison.run_task("toy", draw, [0], tmp_path, comparison.METHODS)}
    worst = {method: runs[0]["worst"] for method, runs in results["toy"].items()}
    assert worst[comparison.OURS] > worst[comparison.PLAIN] + 10
    assert f"{worst[comparison.OURS]:.1f}" in comparison.table(results, ["toy"])
    assert timing.table({"toy": draw}, range(1), tmp_path).splitlines()[2].startswith("| toy |")
