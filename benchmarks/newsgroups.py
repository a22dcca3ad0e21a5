"""Ken Lang's 20 Newsgroups, in the split by date. It has no stated licence, so the project does not ship it."""

import json
import lzma
import os
from pathlib import Path

import numpy as np
from sklearn.datasets import fetch_20newsgroups


def load_posts(download: bool = True) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the 18,846 posts' texts, newsgroup names and splits ("train" or "test").

    They come from `20newsgroups/20news-bydate.jsonl.xz` in the folder named by TORCH_CT_DATA, or else from
    scikit-learn, which downloads them once if `download` allows. Raises OSError when neither has them.
    """
    folder = os.environ.get("TORCH_CT_DATA")
    if folder and (path := Path(folder, "20newsgroups", "20news-bydate.jsonl.xz")).exists():
        with lzma.open(path, "rt", encoding="utf-8") as lines:
            posts = [(post["text"], post["group"], post["split"]) for post in map(json.loads, lines)]
    else:
        posts = []
        for split in ("train", "test"):
            part = fetch_20newsgroups(subset=split, shuffle=False, download_if_missing=download)
            posts += [(text, part.target_names[k], split) for text, k in zip(part.data, part.target, strict=True)]
    texts, groups, splits = zip(*posts, strict=True)
    return list(texts), np.array(groups), np.array(splits)
