"""A 90% quantile of weekly working hours on Adult, for the worst group and for all rows: python -m examples.quantile

The model may not see sex or race. An ordinary quantile regression then covers 90% of all people, but fewer of the group
whose hours vary most.
"""

import numpy as np

import torch_ct
from examples.adult import NUMERIC, load_adult

LEVEL = 0.9
NUMERIC_COLUMNS = {name: column for column, name in enumerate(NUMERIC)}  # they come first, standardized


def main() -> dict[str, torch_ct.Evaluation]:
    adult = load_adult()
    hours, groups, train = adult.features[:, NUMERIC_COLUMNS["hours-per-week"]], adult.sex_by_race(), adult.is_train
    jobs = [adult.categories[name] for name in ("workclass", "education", "occupation")]
    one_hot = [column[:, None] == np.unique(column) for column in jobs]
    features = np.column_stack([adult.features[:, NUMERIC_COLUMNS["age"]], *one_hot])

    results = {}
    for title, fitted_groups in ("ordinary", np.zeros(len(hours), dtype=int)), ("worst group", groups):
        fit = torch_ct.fit_head(features[train], hours[train], fitted_groups[train], "quantile", quantile=LEVEL)
        print(f"{title}: {fit.certificate.status}, gap {fit.certificate.gap:.1e}")
        results[title] = fit.evaluate(features[~train], hours[~train], groups[~train])

    print(f"\n{'Test coverage (loss)':20}" + "".join(f"{title:>18}" for title in results))
    for name in results["ordinary"]:
        print(
            f"{name:20}" + "".join(f"{each[name].coverage:10.3f} ({each[name].loss:.3f})" for each in results.values())
        )
    return results


if __name__ == "__main__":
    main()
