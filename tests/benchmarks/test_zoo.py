import json

import pytest
import torch

import torch_ct
from benchmarks.zoo.__main__ import main
from benchmarks.zoo.models import families
from benchmarks.zoo.trial import trial

# A subclass of nn.Linear, a convolution, a plain head, a decoder that picks its last token, and two averaged heads.
SAMPLE = ["timm/mobilenetv3", "timm/dla", "torchvision/shufflenetv2", "transformers/gpt2", "transformers/deit"]
for library in ("timm", "torchvision", "transformers"):
    pytest.importorskip(library)


def test_a_sample_is_certified_and_a_second_call_repeats_nothing(tmp_path):
    results = tmp_path / "zoo.jsonl"
    assert main([*SAMPLE[:2], "--results", str(results)]) and main([*SAMPLE, "--results", str(results)])
    assert [json.loads(line)[1]["verdict"] for line in results.read_text().splitlines()] == ["certified"] * len(SAMPLE)


def test_a_head_followed_by_a_relu_is_refused_with_advice():
    assert trial(families("torchvision")["squeezenet"][1]).verdict == "refused"


@pytest.mark.parametrize("spoiled", ["classifier.weight", "bert.embeddings.token_type_embeddings.weight"])
def test_the_judge_sees_a_model_that_is_not_the_certified_one(monkeypatch, spoiled):
    def refit_and_spoil(model, *arguments, refit=torch_ct.refit_head):
        fit = refit(model, *arguments)
        with torch.no_grad():
            model.get_parameter(spoiled)[1] += 1  # in the embeddings, a row that these inputs never use
        return fit

    monkeypatch.setattr(torch_ct, "refit_head", refit_and_spoil)
    assert trial(families("transformers")["bert"][1]).verdict == "wrong"
