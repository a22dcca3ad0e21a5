"""The Adult census data (credit in data/README.md), prepared as in the paper's appendix."""

import gzip
from dataclasses import dataclass
from pathlib import Path

import numpy as np

NUMERIC = {"age": 0, "fnlwgt": 2, "education-num": 4, "capital-gain": 10, "capital-loss": 11, "hours-per-week": 12}
CATEGORICAL = {
    "workclass": 1,
    "education": 3,
    "marital-status": 5,
    "occupation": 6,
    "relationship": 7,
    "race": 8,
    "sex": 9,
    "native-country": 13,
}


@dataclass(frozen=True)
class Adult:
    """The 45,222 complete rows."""

    features: np.ndarray  # float64, 105 columns: 6 standardized, 98 one-hot, and last an intercept
    labels: np.ndarray  # 1 where the income is above $50K, else 0
    categories: dict[str, np.ndarray]  # the raw categorical columns, as strings
    is_train: np.ndarray  # true for the rows of UCI's training file

    def sex_by_race(self) -> np.ndarray:
        """The paper's four groups, as a name for each row."""
        return self.categories["sex"] + np.where(self.categories["race"] == "White", ", White", ", non-White")

    def sex_by_label(self) -> np.ndarray:
        """Four groups that split each class, as a name for each row."""
        return self.categories["sex"] + np.where(self.labels == 1, ", >50K", ", <=50K")


def _complete_rows(name: str) -> list[list[str]]:
    with gzip.open(Path(__file__).parent / "data" / name, "rt", encoding="ascii") as lines:
        rows = [line.strip().split(", ") for line in lines]
    return [row for row in rows if len(row) == 15 and "?" not in row]


def load_adult() -> Adult:
    """Read both UCI files, dropping the rows that have a missing value."""
    train = _complete_rows("adult.data.gz")
    columns = list(zip(*train, *_complete_rows("adult.test.gz"), strict=True))
    numeric = np.column_stack([np.array(columns[index], dtype=float) for index in NUMERIC.values()])
    categories = {name: np.array(columns[index]) for name, index in CATEGORICAL.items()}
    one_hot = [column[:, None] == np.unique(column) for column in categories.values()]
    rows = len(numeric)
    return Adult(
        features=np.column_stack([(numeric - numeric.mean(axis=0)) / numeric.std(axis=0), *one_hot, np.ones(rows)]),
        labels=np.array([income.startswith(">") for income in columns[-1]], dtype=np.int64),
        categories=categories,
        is_train=np.arange(rows) < len(train),
    )
