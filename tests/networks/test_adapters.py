"""Backbones with PEFT adapters or with quantized weights."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_ct

RANDOM = torch.Generator().manual_seed(0)
X, TOKENS = torch.randn(90, 32, generator=RANDOM), torch.randint(1, 12, (90, 4), generator=RANDOM)
Y, G = (X[:, 0] > 0).long(), torch.arange(90) % 3


def bert():
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
    return transformers.BertForSequenceClassification(transformers.BertConfig(vocab_size=12, **sizes)).eval()


@pytest.mark.parametrize("options", [{}, {"task_type": "SEQ_CLS"}, {"modules_to_save": ["classifier"]}], ids=str)
def test_a_warning_comes_exactly_when_the_saved_adapter_lacks_the_new_head(options, tmp_path):
    peft = pytest.importorskip("peft")
    model = peft.get_peft_model(bert(), peft.LoraConfig(r=2, target_modules=["query"], **options)).eval()
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch_ct.refit_head(model, [({"input_ids": TOKENS}, TOKENS[:, 0] // 9, G)], 1e-3)
    model.save_pretrained(tmp_path)
    loaded = peft.PeftModel.from_pretrained(bert(), tmp_path).eval()
    is_saved = torch.allclose(loaded(input_ids=TOKENS).logits, model(input_ids=TOKENS).logits)
    assert is_saved == bool(options)
    assert any("modules_to_save=['classifier']" in str(warning.message) for warning in caught) != is_saved


def quantized(config, seed=0):
    library = pytest.importorskip("torchao.quantization")
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Sequential(nn.Linear(32, 32), nn.ReLU()).requires_grad_(False), nn.Linear(32, 2))
    library.quantize_(model[0], getattr(library, config)())
    return model


CONFIGS = ["Int8WeightOnlyConfig", "Int8DynamicActivationInt8WeightConfig", "Float8WeightOnlyConfig"]


@pytest.mark.parametrize("config", CONFIGS)
def test_the_head_entries_take_a_quantized_backbone(config, tmp_path):
    model, loader = quantized(config), [(X, Y, G)]
    fit = torch_ct.refit_head(model, loader, 0.01, cache=tmp_path)
    own = [F.cross_entropy(model(X)[group::3], Y[group::3]).item() for group in range(3)]
    assert fit.certificate.certified and list(fit.certificate.losses.values()) == pytest.approx(own, abs=1e-5)
    assert [group.loss for group in torch_ct.evaluate(model, loader).values()] == pytest.approx(own, abs=1e-5)
    assert torch_ct.HeadGap(model, loader, 0.01)() < 2e-4
    assert torch_ct.refit_head(torch_ct.Readout(model[0], X, 2), loader, 0.01).certificate.certified


def test_a_cache_knows_quantized_weights(tmp_path):
    torch_ct.extract_features(quantized(CONFIGS[0])[0], [(X, Y, G)], cache=tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "extracting")
        torch_ct.extract_features(quantized(CONFIGS[0])[0], [(X, Y, G)], cache=tmp_path)
    with pytest.warns(UserWarning, match="parameters or buffers have changed"):
        torch_ct.extract_features(quantized(CONFIGS[0], seed=1)[0], [(X, Y, G)], cache=tmp_path)


def test_a_quantized_head_is_refused_by_name():
    with pytest.raises(ValueError, match="quantized"):
        torch_ct.refit_head(quantized(CONFIGS[0])[0][:1], [(X, Y, G)])
