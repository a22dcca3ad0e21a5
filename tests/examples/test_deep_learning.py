"""The examples that train whole networks: as they stand, in mixed precision, resumed, and in two processes."""

import os
import socket
import sys
from datetime import timedelta
from pathlib import Path
from subprocess import run

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import default_collate

from examples import last_layer, plain_loop
from examples.stripes import small_network, training_and_validation, worst_group_accuracy


def epochs_logged(folder):
    return [point.step for point in EventAccumulator(str(folder)).Reload().Scalars("loop/tuned_worst_accuracy")]


@torch.no_grad()
def assert_has_certified_losses(result, forward, train, validation):
    """Each group's loss, from a model that was loaded from the example's files."""
    inputs, labels, groups = default_collate(
        [*train, *validation] if result.rows == "training and validation" else list(validation)
    )
    losses = F.cross_entropy(forward(inputs), labels, reduction="none")
    assert result.certificate.certified and result.epoch > 0
    by_group = {group: losses[groups == group].mean().item() for group in range(4)}
    assert result.certificate.losses == pytest.approx(by_group, abs=1e-5)


def assert_true_of_bert(result, model):
    from examples.tokens import sentences

    rows = ([tuple(row.values()) for row in sentences(*part)] for part in ((512, 0), (400, 1)))
    assert_has_certified_losses(result, lambda tokens: model.eval()(input_ids=tokens).logits, *rows)


def check_lightning(folder, **options):
    from examples import with_lightning

    whole = with_lightning.main(str(folder), default_root_dir=folder, **options)
    network, log = small_network(), folder / "lightning" / "version_0"
    saved = torch.load(log / "final.ckpt")["state_dict"]
    network.load_state_dict({name.removeprefix("network."): value for name, value in saved.items()})
    assert_has_certified_losses(whole.result, network.eval(), *training_and_validation())
    assert worst_group_accuracy(network) > 0.75 and epochs_logged(log) == [0, 1, 2, 3, 4]

    with_lightning.main(str(folder / "cut"), max_epochs=2, **options)
    (checkpoint,) = (folder / "cut").rglob("epoch=1*.ckpt")
    resumed = with_lightning.main(str(folder / "resumed"), str(checkpoint), **options)
    assert resumed.result.history == whole.result.history
    return whole.result


def check_trainer(folder, **options):
    from transformers import BertForSequenceClassification

    from examples import with_trainer

    result = with_trainer.main(str(folder), use_cpu=True, **options)
    meet()
    assert_true_of_bert(result, BertForSequenceClassification.from_pretrained(folder))
    second = sorted(folder.glob("checkpoint-*"), key=lambda path: int(path.name.split("-")[1]))[1]
    assert with_trainer.main(str(folder / "resumed"), str(second), use_cpu=True, **options).history == result.history
    return result


def check_lora(folder, **options):
    from peft import PeftModel

    from examples import with_lora
    from examples.tokens import tiny_bert

    result = with_lora.main(folder, **options)
    meet()
    assert_true_of_bert(result, PeftModel.from_pretrained(tiny_bert(), folder))
    with_lora.main(folder / "cut", epochs=2, **options)
    meet()
    assert with_lora.main(folder / "cut", resume=True, **options).history == result.history
    return result


def meet():
    """Wait for the first rank's files."""
    if dist.is_initialized():
        dist.barrier()


def test_the_plain_loop_ignores_the_shortcut_and_logs_each_epoch(tmp_path):
    assert plain_loop.main(str(tmp_path)) > 0.8
    assert epochs_logged(tmp_path) == [0, 1, 2, 3, 4]


def test_refitting_lifts_the_worst_group():
    before, after = last_layer.main()
    assert after > before + 0.1


def test_lightning_in_mixed_precision(tmp_path):
    pytest.importorskip("lightning")
    check_lightning(tmp_path, precision="bf16-mixed", accelerator="cpu")


def test_the_trainer_in_mixed_precision_with_accumulation(tmp_path):
    pytest.importorskip("accelerate")
    check_trainer(tmp_path, bf16=True, gradient_accumulation_steps=2)


def test_lora_in_mixed_precision(tmp_path):
    pytest.importorskip("peft")
    check_lora(tmp_path, autocast=torch.bfloat16)


def test_all_three_in_two_processes(tmp_path, monkeypatch):
    for name in ("lightning", "accelerate", "peft"):
        pytest.importorskip(name)
    with socket.create_server(("127.0.0.1", 0)) as free:
        monkeypatch.setenv("MASTER_PORT", str(free.getsockname()[1]))
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    assert run([sys.executable, "-m", "tests.examples.test_deep_learning", tmp_path], timeout=900).returncode == 0


def run_rank(rank, folder):
    from lightning.pytorch.utilities import rank_zero_only

    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")  # as torchrun does
    rank_zero_only.rank = rank  # read at import, which was before the fork
    dist.init_process_group("gloo", timeout=timedelta(seconds=300))
    results = [
        check_lora(folder / "lora"),
        check_trainer(folder / "trainer"),
        check_lightning(folder / "lightning", devices=2, strategy="ddp", accelerator="cpu"),
    ]
    dist.all_gather_object(both := [None, None], [(result.history, result.certificate.upper) for result in results])
    assert both[0] == both[1]
    dist.destroy_process_group()


if __name__ == "__main__":
    from examples import with_lightning, with_lora, with_trainer  # noqa: F401  (imported once, before the fork)

    torch.multiprocessing.start_processes(run_rank, (Path(sys.argv[1]),), 2, start_method="fork")
