"""`fit_head(tune=True)` as a scikit-learn classifier. Only this module needs scikit-learn."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from torch_ct.heads.fit import fit_head
from torch_ct.problem.arguments import Array, Folds, Table
from torch_ct.problem.limits import Limit
from torch_ct.rows.features import Features, check_converted
from torch_ct.rows.labels import attribute_columns
from torch_ct.rows.tables import is_frame, warn_if_misaligned
from torch_ct.tuning.splits import is_splitter, parse_folds

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("torch_ct.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn") from error

__all__ = ["WorstGroupClassifier"]


@dataclass(repr=False, eq=False)
class WorstGroupClassifier(ClassifierMixin, BaseEstimator):
    """Logistic regression that is tuned for its worst group's accuracy on unseen rows, and certified.

    The groups are `sensitive_features` crossed with `y`, named as `("Female", ">50K")`, or else the classes alone.
    Prediction needs no attribute. It is `fit_head(tune=True)` as a scikit-learn classifier, so it also has `score`.

    Args:
        weight_decay: One or more candidates for the strength of the ridge. By default it is searched for freely.
        folds: The number of folds on which the choices are scored, by default 5, or a splitter. Patients'
            ids go to `fit`, so that cross-validation splits them with the rows.
        floors: A mapping from groups to the least held-out accuracy that each must have.
        limits: A `Limit` or a list of them. The groups are then `sensitive_features` as it is, or one group, "all".
        infer_groups: Infer the groups where `sensitive_features` is None or NaN, or is not given.
        fit_intercept: Whether the model has an intercept.
        tol, max_passes, max_seconds: As in `fit_head`.

    Attributes:
        head_fit_: The `HeadFit`, which can `evaluate` and `save`.
        certificate_, report_: Its certificate, and its report on each group.
        classes_, coef_, intercept_, n_features_in_, feature_names_in_: As in `LogisticRegression`.

    Examples:
        >>> import numpy as np
        >>> from torch_ct.sklearn import WorstGroupClassifier
        >>> X = np.linspace(-1, 1, 80)[:, None]
        >>> model = WorstGroupClassifier().fit(X, ["no"] * 40 + ["yes"] * 40, sensitive_features=["f", "m"] * 40)
        >>> model.certificate_.certified, model.report_["f", "yes"].size, model.predict([[0.5]]).tolist()
        (True, 20, ['yes'])
    """

    weight_decay: float | Sequence[float] | None = None
    folds: Folds | None = None
    floors: Mapping[Hashable, float] | None = None
    limits: Limit | Iterable[Limit] | None = None
    infer_groups: bool = False
    fit_intercept: bool = True
    tol: float = 1e-6
    max_passes: int | None = None
    max_seconds: float | None = None

    __metadata_request__fit: ClassVar = {"sensitive_features": True, "ids": True}  # no set_fit_request is needed

    def fit(
        self,
        X: Array,
        y: Array,
        sample_weight: Array | None = None,
        *,
        sensitive_features: Table | None = None,
        ids: Array | None = None,
    ) -> Self:
        """Tune, fit and certify the classifier.

        Args:
            X: Rows x columns: an array, a data frame or a sparse matrix.
            y: Each row's class.
            sample_weight: A weight for each row.
            sensitive_features: A label for each row, or several columns, whose combinations count.
            ids: An id for each row, such as a patient's. Rows with one id are held out together, as by `folds=ids` in
                `fit_head`.
        """
        warn_if_misaligned(X=X, y=y, sensitive_features=sensitive_features, sample_weight=sample_weight, ids=ids)
        rows, y = self._validated(X, y, ensure_min_samples=2)
        check_classification_targets(y)
        classes, kept = np.unique(y), np.asarray(sample_weight) != 0
        if len(np.unique(y[kept] if kept.shape == y.shape else y)) < 2:
            raise ValueError("y has at most one class among the rows whose weight is not zero; a classifier needs two")
        options = self.get_params(deep=False) | {"folds": self._folds(ids, len(y))}
        fit = fit_head(
            X if hasattr(self, "feature_names_in_") else rows,  # so that a saved fit matches columns by name
            y,
            self._groups(sensitive_features, y),
            bias=options.pop("fit_intercept"),
            tune=True,
            classes=classes,
            ignore_index=None,
            sample_weight=sample_weight,
            **{name: value for name, value in options.items() if value is not None and value is not False},
        )
        self.classes_, self.head_fit_, self.certificate_, self.report_ = classes, fit, fit.certificate, fit.report
        weight = fit.head.weight.detach().numpy()
        bias = np.zeros(len(weight)) if fit.head.bias is None else fit.head.bias.detach().numpy()
        self.coef_, self.intercept_ = (np.diff(part, axis=0) if len(part) == 2 else part for part in (weight, bias))
        return self

    def predict(self, X: Array) -> np.ndarray:
        """Each row's class.

        Args:
            X: New rows, with the columns that `fit` had.
        """
        rows = self._rows(X)
        return self.head_fit_.predict(rows).astype(self.classes_.dtype)

    def predict_proba(self, X: Array) -> np.ndarray:
        """Rows x `classes_`. They reflect the weights that the fit gave to the groups, so they are not calibrated.

        Args:
            X: New rows, with the columns that `fit` had.
        """
        rows = self._rows(X)
        return self.head_fit_.predict_proba(rows)

    def decision_function(self, X: Array) -> np.ndarray:
        """Each class's logit or, for two classes, the second's less the first's.

        Args:
            X: New rows, with the columns that `fit` had.
        """
        scores = self._rows(X) @ self.coef_.T + self.intercept_
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _rows(self, X: Any) -> Any:
        check_is_fitted(self, "head_fit_")
        check_converted(X, self.head_fit_._form.schema.converted)
        return self._validated(X, reset=False)

    def _validated(self, X: Any, *y: Any, **options: Any) -> Any:
        try:
            return validate_data(self, X, *y, accept_sparse="csr", dtype=[np.float64, np.float32], **options)
        except (TypeError, ValueError) as error:
            if is_frame(X) and "feature names" not in str(error).lower():
                Features.parse(X).check_finite()  # it names the column whose values are at fault
            raise

    def _folds(self, ids: Any, rows: int) -> Any:
        if ids is not None and self.folds is not None:
            raise ValueError("ids decide the folds, so leave folds=None when fit gets ids=")
        folds = parse_folds(self.folds if ids is None else ids)
        if not is_splitter(folds) and hasattr(folds, "__len__") and len(folds) != rows:
            advice = " Cross-validation does not split folds= with the rows: pass them to fit as ids=." * (ids is None)
            raise ValueError(f"there are {len(folds)} ids for {rows} rows.{advice}")
        return None if ids is None and self.folds is None else folds

    def _groups(self, attribute: Any, y: np.ndarray) -> Any:
        if attribute is None:
            return self._groups_without_attribute(y)
        columns = attribute_columns(attribute, "sensitive_features")
        if len(columns[0]) != len(y):
            advice = ". Cross-validation does not split a dict: pass a DataFrame" * isinstance(attribute, Mapping)
            raise ValueError(
                f"sensitive_features has {len(columns[0])} rows and y {len(y)}; they must be equal{advice}"
            )
        if self.limits and len(columns) == 1:
            return attribute
        # Columns that are all boolean would be read as overlapping groups. As names, 0 and 1 equal False and True.
        *others, last = columns if self.limits else [*columns, y]
        return dict(enumerate([*others, last.astype(int) if last.dtype == bool else last]))

    def _groups_without_attribute(self, y: np.ndarray) -> Any:
        if not self.limits:
            return None if self.infer_groups else y
        limits = self.limits if isinstance(self.limits, Sequence) else [self.limits]
        if any(getattr(limit, bound, None) is not None for limit in limits for bound in ("gap", "ratio")):
            raise ValueError("a limit on a gap or a ratio compares groups, so fit needs sensitive_features=")
        return np.full(len(y), "all")
