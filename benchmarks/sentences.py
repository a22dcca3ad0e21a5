"""MiniLM features of 20 Newsgroups: twenty classes, each of which is a group."""

import re

import numpy as np
import torch
import torch.nn.functional as F

from benchmarks.fashion import Split
from benchmarks.feature_cache import cached
from benchmarks.newsgroups import load_posts

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
TOKENS = 64
VALIDATION_SHARE = 0.2


def newsgroup_features(seed: int, stride: int = 1) -> list[Split]:
    """Training, validation and test features of every `stride`-th post. The seed draws the validation posts."""
    texts, names, splits = (column[::stride] for column in load_posts())
    features = cached(f"newsgroups-{ENCODER.split('/')[1]}-{TOKENS}tokens-stride{stride}", lambda: _embed(texts))
    labels = torch.tensor(np.unique(names, return_inverse=True)[1])
    train = np.random.default_rng(seed).permutation(np.flatnonzero(splits == "train"))
    held_out = round(VALIDATION_SHARE * len(train))
    parts = train[held_out:], train[:held_out], np.flatnonzero(splits == "test")
    return [Split(features[rows], labels[rows], labels[rows]) for rows in parts]


def _subject_and_body(post: str) -> str:
    header, _, body = post.partition("\n\n")
    return " ".join([*re.findall(r"^Subject: (.*)", header, re.MULTILINE), body[: 50 * TOKENS]])


@torch.no_grad()
def _embed(posts: list[str]) -> torch.Tensor:
    """The model's own sentence embedding: the mean over the tokens, scaled to unit length."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(ENCODER), AutoModel.from_pretrained(ENCODER).eval()
    features = []
    for start in range(0, len(posts), 16):
        texts = [_subject_and_body(post) for post in posts[start : start + 16]]
        batch = tokenizer(texts, padding=True, truncation=True, max_length=TOKENS, return_tensors="pt")
        features.append(F.normalize((model(**batch).last_hidden_state * batch["attention_mask"][..., None]).sum(1)))
    return torch.cat(features)
