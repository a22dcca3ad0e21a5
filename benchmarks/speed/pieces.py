"""The certifier on the same rows, in few pieces and in many. The cost should follow the rows."""

import time
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torch_ct
from benchmarks.paper.report import markdown
from benchmarks.speed.certifier import zeroed
from benchmarks.speed.yardstick import certified_passes, timed

RIDGE = 1e-3
TURNS = 5


def table(rows: int, columns: int, groups: int) -> tuple[Tensor, Tensor, Tensor]:
    """Gaussian features, and two classes whose boundary differs between groups."""
    generator, group = torch.Generator().manual_seed(0), torch.arange(rows) % groups
    X, noise = torch.randn(rows, columns, generator=generator), torch.randn(rows, generator=generator)
    return X, (X[:, 0] + group % 3 * X[:, 1] + noise > 0).long(), group


def in_batches(count: int, rows: int = 5000, backbone: bool = False) -> Callable[[], int]:
    torch.manual_seed(0)
    loader, head = list(zip(*(part.chunk(count) for part in table(rows, 20, 4)), strict=True)), nn.Linear(20, 2)
    model = nn.Sequential(nn.Linear(20, 20).requires_grad_(False), nn.ReLU(), head) if backbone else head
    each_row = nn.CrossEntropyLoss(reduction="none")

    def solve() -> int:
        zeroed(head)
        return certified_passes(torch_ct.GroupDROCertifier.from_loader(model, loader, each_row, RIDGE).solve())

    return solve


def in_closures(picks_first: bool, rows: int = 10_000) -> Callable[[], int]:
    (X, y, groups), model = table(rows, 200, 32), nn.Linear(200, 2)

    def loss(mask: Tensor) -> Tensor:
        return F.cross_entropy(model(X[mask]) if picks_first else model(X)[mask], y[mask])

    closures = [partial(loss, groups == group) for group in range(32)]
    return lambda: certified_passes(torch_ct.GroupDROCertifier(zeroed(model), closures, RIDGE).solve())


def row(name: str, usual: Callable[[], int], wasteful: Callable[[], int]) -> list[str]:
    """Each side's least CPU time. They take turns, so that a slow spell of the machine hits both."""
    turns = [[timed(work, time.process_time)[0] for work in (usual, wasteful)] for _ in range(TURNS)]
    short, long = map(min, zip(*turns, strict=True))
    return [name, f"{long:.3g}", f"{short:.3g}", f"{long / short:.1f}×"]


def report() -> None:
    pairs = {
        "500 batches, over 10": (in_batches(10), in_batches(500)),
        "the same behind a frozen layer": (in_batches(10, backbone=True), in_batches(500, backbone=True)),
        "`model(X)[mask]`, over `model(X[mask])`": (in_closures(True), in_closures(False)),
    }
    rows = (row(name, *pair) for name, pair in pairs.items())
    print(markdown(("comparison", "the first, s", "the second, s", "ratio"), rows), end="\n\n")
