import pytest
import torch

pytest.importorskip("lightning")

from examples.lightning_certifier import main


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
