"""`GroupDROLoop` on two gloo ranks. One pair of processes runs every check, since starting them is the slow part."""

import os
import signal
import subprocess
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DistributedSampler

from tests.loop.networks import BOTH, TRAIN, VALIDATION, assert_same, assert_true_of, loader, network, start, weights
from tests.loop.test_resume import load, saved
from torch_ct import GroupBalancedSampler, GroupDROLoss


def gathered(value):
    dist.all_gather_object(values := [None, None], value)
    return values


def sharded(seed=0):
    """The validation rows are uneven, and rank 0 lacks a group."""
    first = (VALIDATION[2] < 2) & (torch.arange(120) < 50)
    validation = [[part[~first if dist.get_rank() else first] for part in VALIDATION]]
    model = DistributedDataParallel(network(seed=seed))
    torch.manual_seed(seed + dist.get_rank())
    return start(model, loader(size=16, sampler=DistributedSampler(TRAIN[0])), validation)


def check_the_gradient_is_that_of_the_joined_batch():
    own = (TRAIN[2] == 0) if dist.get_rank() else (TRAIN[2] > 0) & (TRAIN[1] > 0)
    joined = (TRAIN[2] == 0) | (TRAIN[1] > 0)
    results = []
    for model, rows in (DistributedDataParallel(network()[::2]), own), (network()[::2], joined):
        with warnings.catch_warnings(action="ignore"):
            _, loop, _ = start(model, head=False)
        loss = loop.loss(model(TRAIN[0][rows]).square().sum(1), TRAIN[2][rows])
        loss.backward()
        results.append([loss, *(p.grad for p in model.parameters())])
    torch.testing.assert_close(*results)


def check_the_ranks_agree_and_resume_from_the_first_ones_file():
    files, (model, loop, optimizer) = [], sharded()
    result = loop.fit(optimizer, 3, on_epoch_end=lambda _: files.append(saved(model, loop, optimizer)))
    assert_same(*gathered(weights(model)))
    first, second = gathered((result.epoch, result.history, result.certificate.upper))
    assert first == second and result.rows == "training and validation"
    assert_true_of(model.module, result, BOTH)
    load(gathered(files[0])[0], *(parts := sharded(seed=7)))
    assert parts[1].fit(parts[2], 3).history == result.history
    assert_same(weights(parts[0]), weights(model))


def check_ctrl_c_on_one_rank_stops_both():
    def press(module, _):
        if loop.epoch == 1 and module.training and dist.get_rank() == 1:
            hook.remove()
            os.kill(os.getpid(), signal.SIGINT)

    model, loop, optimizer = sharded()
    hook = model.register_forward_pre_hook(press)
    result = loop.fit(optimizer, 3)
    assert result.interrupted and len(result.history) == 2 and result.certificate.certified


def check_loaders_of_different_lengths_and_missing_groups(early):
    batches = list(loader())[: 2 + dist.get_rank()]
    _, loop, optimizer = start(DistributedDataParallel(network()), batches, head=False)
    with pytest.warns(UserWarning, match="different numbers of batches"):
        assert len(loop.fit(optimizer, 1).history) == 2
    _, loop, optimizer = start(head=False, process_group=dist.group.WORLD)
    with pytest.raises(ValueError, match="DistributedDataParallel"):
        loop.fit(optimizer, 1)
    for use in (lambda: start(head=False), lambda: early[0](torch.ones(1), [0]), lambda: list(early[1])):
        with pytest.warns(UserWarning, match="process_group=None"):
            use()


def check_a_sampler_that_is_sharded_again_says_so():
    from accelerate.data_loader import BatchSamplerShard

    sampler = GroupBalancedSampler(TRAIN[2], process_group=dist.group.WORLD)
    with pytest.warns(UserWarning, match="sharded again"):
        list(BatchSamplerShard(torch.utils.data.BatchSampler(sampler, 8, False), 2, dist.get_rank()))


def run_rank(rank, folder):
    early = GroupDROLoss(3, process_group=dist.group.WORLD), GroupBalancedSampler([0], process_group=dist.group.WORLD)
    dist.init_process_group("gloo", (folder / "store").as_uri(), timedelta(seconds=120), 2, rank)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    check_the_gradient_is_that_of_the_joined_batch()
    check_the_ranks_agree_and_resume_from_the_first_ones_file()
    check_ctrl_c_on_one_rank_stops_both()
    check_loaders_of_different_lengths_and_missing_groups(early)
    check_a_sampler_that_is_sharded_again_says_so()
    dist.destroy_process_group()


def test_two_ranks(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    assert subprocess.run([sys.executable, "-m", "tests.loop.test_ranks", tmp_path], timeout=900).returncode == 0


if __name__ == "__main__":
    import torch._dynamo  # DDP needs it, and importing before the fork pays for it once

    torch.multiprocessing.start_processes(run_rank, (Path(sys.argv[1]),), 2, start_method="fork")
