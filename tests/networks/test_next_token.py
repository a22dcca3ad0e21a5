"""A causal language model is judged by the loss that it computes itself."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_ct import HeadGap, evaluate, refit_head
from torch_ct.networks.next_token import NextTokens

transformers = pytest.importorskip("transformers")
pytestmark = [pytest.mark.filterwarnings("ignore:the tiny groups"), pytest.mark.filterwarnings("error:the labels are")]
SIZES = {"vocab_size": 9, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
TOKENS = (torch.arange(12)[:, None] + 2 * torch.arange(6)) % 9
GROUPS = torch.arange(12) % 2
ANSWERS = TOKENS.masked_fill(torch.arange(6) < GROUPS[:, None] * 3, -100)  # one group's prompts are not scored


def llama():
    torch.manual_seed(0)
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(**SIZES, use_cache=False)).eval()


def own_losses(model, labels):
    return [model(TOKENS[group == GROUPS], labels=labels[group == GROUPS]).loss.item() for group in (0, 1)]


class Logits(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, tokens):
        return self.inner(tokens).logits


@pytest.mark.parametrize("labels", [TOKENS, ANSWERS], ids=["all", "answers"])
@pytest.mark.parametrize("form", ["as the model takes them", "shifted by the user", "wrapped"])
def test_every_head_entry_is_about_the_models_own_loss(labels, form):
    inner = llama()
    model, before = Logits(inner) if form == "wrapped" else inner, own_losses(inner, labels)
    given = F.pad(labels[:, 1:], (0, 1), value=-100) if form == "shifted by the user" else labels
    loader = [({"input_ids": TOKENS[rows]}, given[rows], GROUPS[rows]) for rows in (slice(5), slice(5, None))]
    fit = refit_head(model, loader, 0.01)
    after = own_losses(inner, labels)
    assert max(after) < min(before) - 0.5
    assert list(fit.certificate.losses.values()) == pytest.approx(after, abs=1e-5)
    assert [group.loss for group in evaluate(model, loader).values()] == pytest.approx(after, abs=1e-5)
    assert HeadGap(model, loader, 0.01)() < 2e-4


def test_a_first_batch_without_labels_does_not_decide():
    model, shifted = llama(), F.pad(TOKENS[:, 1:], (0, 1), value=-100)
    for labels in (TOKENS, shifted):
        loader = [(TOKENS, torch.full_like(TOKENS, -100), GROUPS), (TOKENS, labels, GROUPS)]
        found = [group.loss for group in evaluate(model, loader).values()]
        assert found == pytest.approx(own_losses(model, TOKENS), abs=1e-5)


def test_a_tokens_group_follows_its_label():
    model = llama()
    report = evaluate(model, [(TOKENS, TOKENS, TOKENS % 2)])
    each = F.cross_entropy(model(TOKENS).logits[:, :-1].transpose(1, 2), TOKENS[:, 1:], reduction="none")
    assert report[1].loss == pytest.approx(each[TOKENS[:, 1:] % 2 == 1].mean().item(), abs=1e-5)


@pytest.mark.parametrize(
    "loss_fn",
    [
        lambda z, t: F.cross_entropy(z.view(-1, 9), t.view(-1), reduction="none"),
        lambda z, t: F.cross_entropy(z[:, :-1].transpose(1, 2), t[:, 1:], reduction="none"),
    ],
    ids=["leaves the shift to the model", "shifts by itself"],
)
def test_labels_are_shifted_once_whatever_the_loss_function_does(loss_fn):
    model = llama()
    next_tokens = NextTokens(model, None, loss_fn)
    labels = next_tokens.labels(TOKENS, TOKENS)
    found = loss_fn(next_tokens.outputs(model(TOKENS).logits), labels).mean()
    torch.testing.assert_close(found, model(TOKENS, labels=TOKENS).loss)


def test_a_masked_language_model_is_not_shifted():
    model = transformers.BertForMaskedLM(transformers.BertConfig(**SIZES)).eval()
    found = [group.loss for group in evaluate(model, [(TOKENS, TOKENS, GROUPS)]).values()]
    assert found == pytest.approx(own_losses(model, TOKENS), abs=1e-5)


def test_a_model_of_unknown_kind_that_would_learn_to_copy_draws_a_warning():
    with pytest.warns(UserWarning, match="shift the labels"):
        evaluate(nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 9)), [(TOKENS, TOKENS, GROUPS)])
