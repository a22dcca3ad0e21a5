import pytest
import torch

pytest.importorskip("lightning")

import lightning

from examples.lightning_certifier import Probe, main, make_loader


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("automatic", [True, False])
def test_lightning_trains_to_a_certificate_and_its_checkpoint_holds_the_run(automatic, tmp_path):
    probe = main(automatic, str(tmp_path))
    certificate = probe.certifier.certificate
    assert certificate.certified and certificate.matches(probe.head)
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    resumed = main(automatic, str(tmp_path / "again"), str(checkpoint))
    assert resumed.certifier.certificate.gradient_calls == certificate.gradient_calls
    assert torch.equal(resumed.head.weight, probe.head.weight)


def fit_with_a_scaler(probe, folder):
    plugin = lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    monitor, logger = lightning.pytorch.callbacks.LearningRateMonitor(), lightning.pytorch.loggers.CSVLogger(folder)
    options = {"plugins": [plugin], "callbacks": [monitor], "logger": logger, "enable_checkpointing": False}
    lightning.Trainer(accelerator="cpu", max_epochs=1, limit_train_batches=12, **options).fit(probe)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("automatic", [True, False])
def test_it_steps_under_a_scaler_and_a_monitor_of_learning_rates(automatic, tmp_path):
    probe = Probe(make_loader())
    probe.automatic_optimization = automatic
    fit_with_a_scaler(probe, tmp_path)
    assert probe.certifier.certificate.gap < 1e-2


def test_steps_that_a_scaler_skips_are_named(tmp_path):
    class WithoutLoss(Probe):
        def training_step(self, _):
            return None

    with pytest.warns(UserWarning, match="16-mixed"):
        fit_with_a_scaler(WithoutLoss(make_loader()), tmp_path)
