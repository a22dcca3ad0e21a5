"""Whole networks on three gloo ranks. One set of processes runs every check, since starting them is the slow part."""

import copy
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, Subset, TensorDataset

from torch_ct import GroupBalancedSampler, GroupDROLoss, HeadGap, evaluate, refit_head

RANKS = 3
SHARDS = [range(9), range(9, 40), range(0)]  # the first lacks two groups, and the last has no rows


def check_the_loss_equals_that_of_one_process(model, data, rank):
    alone, wrapped = copy.deepcopy(model), DistributedDataParallel(model)
    criteria = GroupDROLoss(3, 0.5), GroupDROLoss(3, 0.5, process_group=dist.group.WORLD)
    results = []
    for network, criterion, rows in zip((alone, wrapped), criteria, (range(40), SHARDS[rank]), strict=True):
        inputs, targets, groups = data[rows.start : rows.stop]
        loss = criterion(F.cross_entropy(network(inputs), targets, reduction="none"), groups)
        loss.backward()
        results.append([loss, criterion.weights, *(p.grad for p in network.parameters())])
    torch.testing.assert_close(*results)
    with pytest.raises(ValueError, match="group id 3" if rank == 1 else "another rank"):
        criteria[1](torch.ones(1), [3 if rank == 1 else 0])


def check_refits_equal_that_of_one_process(model, data, rank, cache):
    world, wrapped = dist.group.WORLD, DistributedDataParallel(model)
    uneven = DataLoader(Subset(data, SHARDS[rank]), 8)
    gap = HeadGap(wrapped, uneven, 1e-2, tol=1e-7, process_group=world)()
    assert gap == pytest.approx(HeadGap(model, DataLoader(data, 8), 1e-2, tol=1e-7)(), abs=1e-6)
    expected = refit_head(copy.deepcopy(model), DataLoader(data, 8), 1e-2)
    for loader, folder in (uneven, None), (DataLoader(data, 8, sampler=DistributedSampler(data)), cache):
        fit = refit_head(wrapped, loader, 1e-2, cache=folder, process_group=world)
        assert fit.certificate.upper == pytest.approx(expected.certificate.upper, abs=2e-6)
        assert [row.size for row in fit.report.values()] == [14, 14, 12]
        assert fit.certificate.matches(model[-1])
    with pytest.raises(TypeError, match="a batch must be"):
        refit_head(wrapped, [data[:4][:2]] if rank == 1 else uneven, process_group=world)


def check_a_sharded_model_is_refused(model, data):
    fully_shard(model, mesh=init_device_mesh("cpu", (RANKS,)))
    model(data.tensors[0])  # after which the parameters are gathered copies
    for part in (model, nn.Sequential(*model)):
        with pytest.raises(TypeError, match="unsharded"):
            refit_head(part, DataLoader(data, 8), head="2", process_group=dist.group.WORLD)


def check_tokens_on_uneven_ranks(data, rank):
    torch.manual_seed(0)
    model, (inputs, _, groups) = nn.Linear(1, 2), data.tensors
    tokens = TensorDataset(inputs[..., None], (inputs > 0).long().masked_fill(inputs > 1, -100), groups)
    expected = refit_head(copy.deepcopy(model), DataLoader(tokens, 8), 1e-2)
    fit = refit_head(model, DataLoader(Subset(tokens, SHARDS[rank]), 8), 1e-2, process_group=dist.group.WORLD)
    assert fit.certificate.upper == pytest.approx(expected.certificate.upper, abs=2e-6)


def check_features_use_the_first_ranks_statistics(model, data, rank):
    model = nn.Sequential(nn.BatchNorm1d(3), *model)
    expected = refit_head(model, DataLoader(data, 8), 1e-2)
    model[0].running_mean += rank
    fit = refit_head(model, DataLoader(Subset(data, SHARDS[rank]), 8), 1e-2, process_group=dist.group.WORLD)
    assert fit.certificate.upper == pytest.approx(expected.certificate.upper, abs=2e-6)
    assert model[0].running_mean.tolist() == [rank] * 3


def check_evaluations_equal_that_of_one_process(model, data, rank):
    expected, wrapped = repr(evaluate(model, DataLoader(data, 8))), DistributedDataParallel(model)
    for loader in DataLoader(Subset(data, SHARDS[rank]), 8), DataLoader(data, 8, sampler=DistributedSampler(data)):
        assert repr(evaluate(wrapped, loader, process_group=dist.group.WORLD)) == expected
    with pytest.raises(TypeError, match="a batch must be"):
        evaluate(wrapped, [data[:4][:2] if rank == 1 else data[:4]], process_group=dist.group.WORLD)


def check_ranks_with_one_seed_draw_different_rows(data):
    draws = [None] * RANKS
    dist.all_gather_object(draws, tuple(GroupBalancedSampler(data.tensors[2], process_group=dist.group.WORLD)))
    assert len(set(draws)) == RANKS and {len(draw) for draw in draws} == {14}


def run_rank(rank, folder):
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=120), RANKS, rank)
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 2))
    data = TensorDataset(torch.randn(40, 3), torch.randint(2, (40,)), torch.arange(40) // 14)
    check_ranks_with_one_seed_draw_different_rows(data)
    check_the_loss_equals_that_of_one_process(copy.deepcopy(model), data, rank)
    check_evaluations_equal_that_of_one_process(model, data, rank)
    check_refits_equal_that_of_one_process(model, data, rank, folder / "cache")
    check_features_use_the_first_ranks_statistics(model, data, rank)
    check_tokens_on_uneven_ranks(data, rank)
    check_a_sharded_model_is_refused(model, data)
    dist.destroy_process_group()


def test_three_ranks_agree_with_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    assert subprocess.run([sys.executable, __file__, tmp_path], timeout=300).returncode == 0


if __name__ == "__main__":
    import torch._dynamo  # DDP needs it, and importing before the fork pays for it once

    torch.multiprocessing.start_processes(run_rank, (Path(sys.argv[1]),), RANKS, start_method="fork")
