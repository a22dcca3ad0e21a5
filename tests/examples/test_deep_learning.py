import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from examples import last_layer, plain_loop


def head_gaps(folder):
    return [point.value for point in EventAccumulator(str(folder)).Reload().Scalars("head_gap/gap")]


def test_the_plain_loop_ignores_the_shortcut_and_logs_the_head_gap(tmp_path):
    assert plain_loop.main(str(tmp_path)) > 0.8
    assert len(head_gaps(tmp_path)) == 4 and min(head_gaps(tmp_path)) > 0


def test_refitting_lifts_the_worst_group():
    before, after = last_layer.main()
    assert after > before + 0.1


def test_lightning_trains_and_checkpoints_the_group_weights(tmp_path):
    pytest.importorskip("lightning")
    from examples import with_lightning

    assert with_lightning.main(str(tmp_path)) > 0.8
    assert len(head_gaps(tmp_path / "lightning" / "version_0")) == 4
    assert torch.load(next(tmp_path.rglob("*.ckpt")))["state_dict"]["criterion.log_weights"].min() < 0


def test_the_trainer_trains_and_checkpoints_the_group_weights(tmp_path):
    pytest.importorskip("transformers")
    from safetensors.torch import load_file

    from examples import with_trainer

    certificate = with_trainer.main(str(tmp_path))
    assert certificate.certified and max(certificate.losses.values()) < 0.1
    assert load_file(next(tmp_path.rglob("model.safetensors")))["criterion.log_weights"].min() < 0
