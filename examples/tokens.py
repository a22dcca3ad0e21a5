"""A small text task with a shortcut, and a tiny BERT with random weights. Nothing is downloaded."""

import torch
from transformers import BertConfig, BertForSequenceClassification


def sentences(count: int, seed: int) -> list[dict[str, torch.Tensor]]:
    """Random tokens, one of which nearly always gives the label. The first does so nine times in ten: a shortcut."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(count) % 2
    shortcuts = torch.where(torch.rand(count, generator=generator) < 0.9, labels, 1 - labels)
    tokens = torch.randint(5, 20, (count, 6), generator=generator)
    tokens[:, 0] = 1 + shortcuts
    tokens[torch.arange(count), torch.randint(1, 6, (count,), generator=generator)] = 3 + labels
    labels = torch.where(torch.rand(count, generator=generator) < 0.99, labels, 1 - labels)
    return [
        {"input_ids": t, "labels": y, "groups": 2 * y + s} for t, y, s in zip(tokens, labels, shortcuts, strict=True)
    ]


def tiny_bert() -> BertForSequenceClassification:
    """The same one at every call, as a pretrained model would be."""
    torch.manual_seed(0)
    config = BertConfig(vocab_size=20, hidden_size=16, num_hidden_layers=1, num_attention_heads=2, intermediate_size=32)
    return BertForSequenceClassification(config)
