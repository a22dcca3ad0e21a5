"""ACS income: 332,900 people from the US Census Bureau's public-use microdata. The project does not ship it.

The task is from folktables (Ding, Hardt, Miller and Schmidt), in Aequitas' copy.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.preprocessing import OneHotEncoder

from benchmarks.feature_cache import data_file

NUMERIC = ["AGEP", "WKHP"]


@dataclass(frozen=True)
class Income:
    features: sparse.csr_array  # float64: age and weekly hours in their own units, then the one-hot columns
    labels: np.ndarray  # 1 where the income is above $50K, else 0
    race: np.ndarray  # 0 to 8
    sex: np.ndarray  # 1 or 2


def load_acs(min_frequency: float | None = None) -> Income:
    """Read `acs/acs-income.csv.xz`. A column's categories with less than `min_frequency` of the rows become one."""
    people = pd.read_csv(data_file("acs", "acs-income.csv.xz"))
    one_hot = OneHotEncoder(min_frequency=min_frequency).fit_transform(people.drop(columns=["PINCP", *NUMERIC]))
    features = sparse.csr_array(sparse.hstack([people[NUMERIC].to_numpy(float), one_hot]))
    return Income(features, *(people[column].to_numpy(copy=True) for column in ("PINCP", "RAC1P", "SEX")))
