"""Two and three gloo ranks on loopback. One set of processes runs every check, since starting them is the slow part."""

import copy
import math
import os
import signal
import subprocess
import sys
import time
import warnings
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from tests.linear import DECAY, as_if_wide, assert_true_bounds, closures, flat, make_data, make_model
from torch_ct import ConstrainedCertifier, CVaR, GroupDROCertifier, GroupDROLoss, fit_head
from torch_ct.driver.ranks import Ranks

X, Y, G = make_data(rows=91, dtype=torch.float32)


def shard():
    """Uneven. Rank 0 lacks a group and a class, and a third rank has no rows."""
    first = (G > 0) & (Y > 0) & (torch.arange(91) < 50)
    rows = (first, ~first, first & ~first)[dist.get_rank()]
    return X[rows], Y[rows], G[rows]


def sharded_certifier(model, loss=F.cross_entropy, **options):
    x, y, g = shard()
    losses = closures(model, x, y, g, loss)
    sizes = {name: int((g == name).sum()) for name in losses}
    return GroupDROCertifier(model, losses, DECAY, group_sizes=sizes, process_group=dist.group.WORLD, **options)


def assert_agreed_and_true(certificate, model):
    results = [None] * dist.get_world_size()
    dist.all_gather_object(results, (certificate, flat(model).tolist()))
    assert all(result == results[0] for result in results)
    assert_true_bounds(certificate, model, X, Y, G)


class Writer(list):
    def add_scalar(self, *entry):
        self.append(entry)


def check_heads():
    (x, y, g), world, writer = shard(), dist.group.WORLD, Writer()
    fit = fit_head(x, ["abc"[k] for k in y], g.tolist(), weight_decay=DECAY, writer=writer, process_group=world)
    assert fit.certificate.certified and list(fit.classes) == list("abc") and bool(writer) == (dist.get_rank() == 0)
    assert_agreed_and_true(fit.certificate, fit.head)
    with as_if_wide():
        fit = fit_head(x, y, g, weight_decay=DECAY, process_group=world)
    assert fit.certificate.certified
    assert_agreed_and_true(fit.certificate, fit.head)
    options = {"standardize": True, "uncertainty": CVaR(0.5), "class_weight": "balanced", "adjustment": 1.0}
    together = fit_head(x, y, g, "cross_entropy", [1, 0.1], validation=(x, y, g), process_group=world, **options)
    alone = fit_head(X, Y, G, "cross_entropy", [1, 0.1], validation=(X, Y, G), **options)
    assert together.certificate.upper == pytest.approx(alone.certificate.upper, abs=1e-6)
    assert together.path[1].worst_accuracy == alone.path[1].worst_accuracy
    regression = fit_head(x, x.sum(1), g, "mse", process_group=world).certificate
    assert regression.upper == pytest.approx(fit_head(X, X.sum(1), G, "mse").certificate.upper, abs=1e-6)
    labels = (x[:, :2] > 0).double().masked_fill((x[:, 2:] > 1) & (dist.get_rank() == 1), torch.nan)
    assert fit_head(x, labels, g, "logistic", DECAY, process_group=world).certificate.certified
    for sign, convexity in ((1, "proved"), (-1 if dist.get_rank() == 1 else 1, "assumed")):
        targets, loss = sign * x[:, 0].abs() / 10, lambda z, t: t * F.softplus(z) + (z - t) ** 2
        assert fit_head(x, targets, g, loss, DECAY, process_group=world).certificate.convexity == convexity
    with pytest.raises(ValueError, match="NaN"):
        fit_head(x * (torch.nan if dist.get_rank() == 1 else 1), y, g, process_group=world)


def check_kinks():
    for loss, options in ("quantile", {"quantile": 0.8}), ("mae", {"l1": 0.1}), ("mse", {"l1": 0.1}):
        together, alone = (
            fit_head(x[:, 1:], x[:, 0], g, loss, DECAY, process_group=group, **options)
            for (x, _, g), group in ((shard(), dist.group.WORLD), ((X, Y, G), None))
        )
        assert together.certificate.certified and together.certificate.lower <= alone.certificate.upper
        assert together.certificate.upper == pytest.approx(alone.certificate.upper, abs=1e-6)
        assert torch.equal(together.head.weight == 0, alone.head.weight == 0)
    for loss in F.cross_entropy, lambda z, y: F.l1_loss(z, F.one_hot(y, 3).float()):
        model, single = make_model(dtype=torch.float32), make_model(dtype=torch.float32)
        together = sharded_certifier(model, loss, l1=0.02).solve()
        alone = GroupDROCertifier(single, closures(single, X, Y, G, loss), DECAY, l1=0.02).solve()
        assert together.certified and together.upper == pytest.approx(alone.upper, abs=1e-6)
        assert together.lower <= alone.upper and torch.equal(flat(model) == 0, flat(single) == 0)


def check_closures_through_ddp():
    model = make_model(dtype=torch.float32)
    wrapped = DistributedDataParallel(model)
    model.bias.data += dist.get_rank()
    certifier = sharded_certifier(wrapped)
    certifier.solve(max_passes=6, max_seconds=10.0 ** -dist.get_rank())
    assert_agreed_and_true(certifier.certify(), model)
    while not certifier.done:
        certifier.step()
    assert certifier.certificate.certified
    assert_agreed_and_true(certifier.certificate, model)
    model.zero_grad()
    (wrapped(X).sum() * dist.get_rank()).backward()  # the wrapper still averages gradients
    assert model.bias.grad.eq(91 * (dist.get_world_size() - 1) / 2).all()


def check_other_forms():
    (x, y, g), world, data = shard(), dist.group.WORLD, TensorDataset(X, Y, G)
    model, per_row = make_model(dtype=torch.float32), partial(F.cross_entropy, reduction="none")
    padded = DataLoader(data, 20, sampler=DistributedSampler(data))
    certifier = GroupDROCertifier.from_loader(model, padded, per_row, DECAY, process_group=world)
    assert_agreed_and_true(certifier.solve(), model)

    model, sizes = make_model(dtype=torch.float32), g.bincount(minlength=3)
    vector = lambda: torch.stack([F.cross_entropy(model(x[g == k]), y[g == k]) for k in range(3)])  # noqa: E731
    certifier = GroupDROCertifier(model, vector, DECAY, 1e-3, group_sizes=sizes, process_group=world)
    assert_agreed_and_true(certifier.solve(), model)

    def constrained(x, y, g, **options):
        model = make_model(dtype=torch.float32)
        objective, limited = (lambda k=k: F.cross_entropy(model(x[g == k]), y[g == k]) for k in (0, 1))
        return ConstrainedCertifier(model, objective, {"limit": (limited, 0.4)}, DECAY, **options).solve()

    together = constrained(x, y, g, group_sizes=sizes[:2], process_group=world)
    assert together.certified and together.upper == pytest.approx(constrained(X, Y, G).upper, abs=2e-6)

    def two_sided(x, y, g, high, **options):
        """The first rank has no rows for the constraint, so only its bound tells that rank its shape."""
        model = make_model(dtype=torch.float32)
        limit = {"means": (lambda: model(x[g == 0]).mean(0), (-0.1, high))}
        return ConstrainedCertifier(model, lambda: F.cross_entropy(model(x), y), limit, DECAY, **options).solve()

    spread = {"group_sizes": [len(x), sizes[0]], "process_group": world}
    together = two_sided(x, y, g, torch.full((3,), 0.1), **spread)
    assert together.certified and together.upper == pytest.approx(two_sided(X, Y, G, 0.1).upper, abs=2e-6)
    with pytest.raises(ValueError, match="give it a bound for each entry"):
        two_sided(x, y, g, 0.1, **spread)


def check_an_error_on_one_rank_reaches_all():
    for faulty in range(2):
        model, calls = make_model(dtype=torch.float32), iter(range(10**6))

        def flaky(outputs, targets, calls=calls, faulty=faulty):
            if next(calls) == 20 and dist.get_rank() == faulty:
                raise OSError("the disk is gone")
            return F.cross_entropy(outputs, targets) + 0 * outputs.sum().item()  # with a leak, it runs at every pass

        certifier = sharded_certifier(model, flaky)
        with pytest.raises(OSError, match="the disk is gone"):
            certifier.solve()
        assert_agreed_and_true(certifier.certificate, model)
        assert certifier.solve().certified


def check_ctrl_c_stops_all_ranks_together():
    """Each rank signals itself, in the middle of one collective after another."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    gather = dist.all_gather_object
    for moment, pressed in [(1, (0, 1)), (9, (0, 1)), (10, (1,)), (14, (0,)), (15, (0, 1))]:
        model, calls = make_model(dtype=torch.float32), iter(range(10**6))
        certifier = sharded_certifier(model)

        def gather_with_ctrl_c(*arguments, calls=calls, moment=moment, pressed=pressed, **options):
            if next(calls) == moment + dist.get_rank() and dist.get_rank() in pressed:
                signal.raise_signal(signal.SIGINT)
            gather(*arguments, **options)

        with mock.patch.object(dist, "all_gather_object", gather_with_ctrl_c), pytest.raises(KeyboardInterrupt):
            certifier.solve()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        certificate = certifier.solve()
        assert certificate.certified
        assert_agreed_and_true(certificate, model)


def check_a_point_that_raises_on_one_rank():
    model, least = torch.nn.Linear(1, 1, bias=False).double(), 0.0 if dist.get_rank() else -torch.inf
    torch.nn.init.ones_(model.weight)

    def loss():
        if model.weight <= least:
            raise ValueError("the rate must be positive")
        return (30 * model.weight - model.weight.log()).sum()

    certificate = GroupDROCertifier(model, [loss], 1e-8, group_sizes=[1], process_group=dist.group.WORLD).solve()
    assert certificate.certified and certificate.upper == pytest.approx(1 + math.log(30), abs=1e-5)


def check_torchs_debugging_mode_changes_nothing():
    dist.set_debug_level(dist.DebugLevel.DETAIL)
    watched = dist.new_group()
    dist.set_debug_level(dist.DebugLevel.OFF)
    assert "Wrapper" in type(watched._get_backend(torch.device("cpu"))).__name__
    fit = fit_head(*shard(), weight_decay=DECAY, process_group=watched)
    assert fit.certificate.certified
    assert_agreed_and_true(fit.certificate, fit.head)


def check_a_slow_rank_is_waited_for():
    hasty = dist.new_group(timeout=timedelta(seconds=60))
    dist.barrier(hasty)
    hasty.set_timeout(timedelta(seconds=0.2))
    ranks = Ranks(hasty)
    assert ranks.together(lambda: time.sleep(0.6 * dist.get_rank()) or "done") == "done"
    assert hasty._get_backend(torch.device("cpu")).options._timeout == timedelta(seconds=0.2)


def check_nccl_keeps_its_timeout():
    """Gloo stands in for NCCL, and a rank that stays away for one that has died."""
    hasty = dist.new_group(timeout=timedelta(seconds=60))
    dist.barrier(hasty)
    hasty.set_timeout(timedelta(seconds=0.2))
    if dist.get_rank() == 0:
        as_nccl = mock.patch.object(dist, "get_backend_config", lambda _: "cuda:nccl")
        with as_nccl, pytest.raises(RuntimeError, match="Timed out"):
            Ranks(hasty).together(lambda: None)
    dist.barrier()


def check_a_copied_criterion_pools_in_one_graph():
    criterion = copy.deepcopy(GroupDROLoss(2, 0.0, process_group=dist.group.WORLD))
    assert criterion.process_group is dist.group.WORLD
    compiled = torch.compile(criterion, fullgraph=True, backend="eager")
    assert compiled(torch.tensor([1.0 + 2 * dist.get_rank()]), torch.tensor([dist.get_rank()])) == 2


def check_sharded_parameters_are_refused():
    from torch.distributed.fsdp import fully_shard

    model = fully_shard(make_model(dtype=torch.float32), mesh=dist.init_device_mesh("cpu", (2,)))
    for _ in range(2):  # after a forward pass the model holds gathered copies, which look like ordinary parameters
        with pytest.raises(TypeError, match="sharded"):
            GroupDROCertifier(model, closures(model, X, Y, G))
        model(X)


def check_an_edit_on_one_rank_starts_all_afresh():
    model, scale = make_model(dtype=torch.float32), [1.0]
    certifier = sharded_certifier(model, lambda outputs, targets: scale[0] * F.cross_entropy(outputs, targets))
    scale[0] += dist.get_rank()
    certifier.solve()
    scale[0] = 1.0
    assert certifier.done == (dist.get_rank() == 0)
    assert_agreed_and_true(certifier.solve(), model)


def test_a_tensor_is_staged_on_a_device_that_the_backend_serves(monkeypatch):
    """The meta device stands in for CUDA under NCCL, which cannot send from the CPU."""
    monkeypatch.setattr(dist, "get_backend_config", lambda _: "meta:nccl")
    assert Ranks()._staged(torch.ones(2)).is_meta
    monkeypatch.setattr(dist, "get_backend_config", lambda _: "cpu:gloo,cuda:nccl")
    assert Ranks()._staged(X) is X


def die_after_a_checkpoint(folder):
    certifier = sharded_certifier(make_model(dtype=torch.float32))
    certifier.solve(max_passes=10)
    if dist.get_rank() == 0:
        torch.save(certifier.state_dict(), folder / "checkpoint.pt")
    dist.barrier()
    if dist.get_rank() == 1:
        time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGKILL)
    with pytest.raises(RuntimeError):
        certifier.solve()


def resume(folder):
    model, state = make_model(dtype=torch.float32), torch.load(folder / "checkpoint.pt", weights_only=True)
    certifier = sharded_certifier(model)
    certifier.load_state_dict(state)
    assert certifier.certificate.gradient_calls == state["gradient_calls"] and certifier.certificate.gap < 1
    assert certifier.solve().certified
    assert_agreed_and_true(certifier.certificate, model)
    whole = make_model(dtype=torch.float32)
    GroupDROCertifier(whole, closures(whole, X, Y, G), DECAY).load_state_dict(state)


def run_rank(rank, ranks, folder):
    dist.init_process_group("gloo", (folder / f"store{ranks}").as_uri(), timedelta(seconds=60), ranks, rank)
    warnings.filterwarnings("ignore", "not certified")
    check_heads()
    check_kinks()
    check_closures_through_ddp()
    check_other_forms()
    check_an_error_on_one_rank_reaches_all()
    if ranks == 2:
        check_ctrl_c_stops_all_ranks_together()
        check_a_point_that_raises_on_one_rank()
        check_torchs_debugging_mode_changes_nothing()
        check_a_slow_rank_is_waited_for()
        check_nccl_keeps_its_timeout()
        check_sharded_parameters_are_refused()
        check_an_edit_on_one_rank_starts_all_afresh()
        check_a_copied_criterion_pools_in_one_graph()
    (die_after_a_checkpoint if ranks == 3 else resume)(folder)


def test_three_ranks_then_two(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    assert subprocess.run([sys.executable, "-m", "tests.driver.test_sharding", tmp_path], timeout=900).returncode == 0


if __name__ == "__main__":
    import torch._dynamo  # an Optimizer needs it, and importing before the fork pays for it once

    for exits in ([0, -signal.SIGKILL, 0], [0, 0]):
        start = torch.multiprocessing.get_context("fork").Process
        processes = [start(target=run_rank, args=(i, len(exits), Path(sys.argv[1]))) for i in range(len(exits))]
        for process in processes:
            process.start()
        for process in processes:
            process.join()
        assert [process.exitcode for process in processes] == exits
