"""The demo, and the examples of constraints and saddle problems."""

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from examples import custom_saddle, demo, false_negatives, fashion, frozen_backbone, neyman_pearson, quantile


def test_demo(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(fashion, "EPOCHS", 3)
    accuracy, on_images = demo.main(tmp_path)
    assert on_images["loop"]["worst group"] > on_images["ordinary"]["worst group"] + 0.05
    worst = [accuracy[model]["worst group"] for model in ("plain", "balanced", "certifier", "tuned")]
    assert worst[:2] == pytest.approx([0.524, 0.774], abs=0.003)
    assert min(worst[2:]) > worst[1]
    printed = capsys.readouterr().out
    assert printed.count("Certificate: certified (convexity proved)") == 3
    assert f"tensorboard --logdir {tmp_path}" in printed
    (run,) = tmp_path.iterdir()
    for name in ("certifier", "tuned", "loop"):
        assert EventAccumulator(str(run / name)).Reload().Scalars("certificate/gap")[-1].value <= 1e-6


def test_frozen_backbone(tmp_path):
    certificate = frozen_backbone.main(tmp_path, images=100, pretrained=False)
    assert certificate.certified and certificate.convexity == "proved"


def test_neyman_pearson():
    certificate = neyman_pearson.main()
    assert certificate.certified
    assert certificate.losses["misses"] == pytest.approx(neyman_pearson.MISS_LOSS, abs=1e-4)
    assert certificate.weights["misses"] > 0


def test_quantile():
    least = {title: min(row.coverage for row in result.values()) for title, result in quantile.main().items()}
    assert least["ordinary"] + 0.005 < least["worst group"] == pytest.approx(quantile.LEVEL, abs=0.01)


def test_false_negatives(capsys):
    certificate = false_negatives.main()
    assert certificate.certified
    worst = max(certificate.losses[name] for name in certificate.violations)
    assert worst == pytest.approx(false_negatives.LIMIT, abs=1e-4)
    assert "true rate" in capsys.readouterr().out


def test_custom_saddle_finds_the_solution_worked_by_hand():
    result = custom_saddle.main()
    assert result.certificate.certified
    assert result.certificate.lower - 1e-13 <= 5 <= result.certificate.upper + 1e-13
    assert result.x.tolist() == pytest.approx([2, 1], abs=1e-3)
    assert result.y.tolist() == pytest.approx([1 / 4, 5 / 12, 1 / 3], abs=1e-3)
