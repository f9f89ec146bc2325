"""`train` on a table, as scikit-learn estimators."""

import copy
import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import torch
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.api.estimator_inputs import (
    as_frame,
    encode,
    fit_encoding,
    read_groups,
    read_labels,
    rows_by_client,
)
from fedepo.api.options import run_config
from fedepo.api.run import run_problem, warn_about_groups
from fedepo.arrays import Array, Floats
from fedepo.config import Seed, check
from fedepo.errors import InputError, lookup
from fedepo.metrics.base import Metric
from fedepo.metrics.resolve import Metrics, resolve_metrics
from fedepo.objectives.models import MLP, Linear
from fedepo.objectives.preference import Preference
from fedepo.objectives.problem import FairTo, Problem
from fedepo.randomness import Purpose, stream

_TOLERANCE = 1e-6
#: Up to this many rows × parameters, more threads save little, and cost much on a busy machine.
_ONE_THREAD = 1e7


class _FairEstimator(BaseEstimator, ABC):
    #: Under metadata routing, these arrive unasked, as `groups` does at `GroupKFold`.
    __metadata_request__fit = {"clients": True, "sensitive_features": True}

    def __init__(
        self,
        model: Literal["linear", "mlp"] = "linear",
        *,
        hidden: int | tuple[int, ...] = (200,),
        generalize: bool = True,
        l2: float | None = None,
        shrinkage: float | None = None,
        preference: Preference = None,
        fair_to: FairTo | None = None,
        metrics: Metrics = None,
        algorithm: Algorithm | None = None,
        rounds: int = 300,
        batch_size: int | None = None,
        backend: Literal["local", "ray"] = "local",
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.model = model
        self.hidden = hidden
        self.generalize = generalize
        self.l2 = l2
        self.shrinkage = shrinkage
        self.preference = preference
        self.fair_to = fair_to
        self.metrics = metrics
        self.algorithm = algorithm
        self.rounds = rounds
        self.batch_size = batch_size
        self.backend = backend
        self.random_state = random_state

    def fit(self, X: Any, y: Any, clients: Any = None, sensitive_features: Any = None) -> Self:
        """Fit one model for all the clients, with the worst of them, or the worst group, in view.

        Args:
            X: An array or a data frame. It may have text, categories, booleans and blanks.
            y: One label for each row.
            clients: Each row's client, by position. By default all rows are one client's.
            sensitive_features: Each row's group, by position; several columns give their
                intersections. They are not features, and predicting does not need them.
        """
        self.__dict__.pop("result_", None)  # a fit that fails must not leave half of each model
        frame = as_frame(X)
        validate_data(self, X, y, skip_check_array=True)
        targets, outputs = self._fit_targets(read_labels(y, len(frame)))
        rows = rows_by_client(clients, len(frame))
        groups = None
        if sensitive_features is not None:
            table = read_groups(sensitive_features, len(frame))
            groups = {name: table[own] for name, own in rows.items()}
        elif self.fair_to == "groups":
            raise InputError('fair_to is "groups", but fit was given no sensitive_features.')
        linear = lookup("model", self.model, {"linear": True, "mlp": False})
        inputs, self._encoding = fit_encoding(
            frame, None if outputs > 1 else "mean" if linear else "mode"
        )

        recipe, seed = Linear() if linear else MLP(hidden=self.hidden), self._seed()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(stream(seed, Purpose.MODEL).integers(2**63)))
            module = recipe.build(inputs.shape[1:], outputs)
        default = self.algorithm is None or isinstance(self.algorithm, EPOALPlus)
        certifies = linear and default and self.batch_size is None
        small = len(inputs) * sum(each.numel() for each in module.parameters()) <= _ONE_THREAD
        options = {
            "seed": seed,
            "tolerance": _TOLERANCE if certifies else None,
            "batch_size": self.batch_size,
            "backend": self.backend,
            "threads": 1 if small else None,
        }
        config = run_config(self.algorithm, self.rounds, options, self.fit)
        problem = Problem.from_torch(
            module.to(torch.float64 if linear else torch.float32),
            {name: (inputs[own], targets[own]) for name, own in rows.items()},
            l2=recipe.l2 if self.l2 is None and not self.generalize else self.l2,
            preference=self.preference,
            metrics=[self._on_labels(metric) for metric in resolve_metrics(self.metrics)],
            generalize=self.generalize,
            shrinkage=self.shrinkage,
            groups=groups,
            fair_to=self.fair_to,
            seed=seed,
        )
        warn_about_groups(problem)
        problem = replace(  # so that a diagnosis can name the classes and the columns
            problem,
            description={"classes": [str(each) for each in getattr(self, "classes_", ())]},
            preprocessing={"columns": self._encoding},
        )
        result = run_problem(problem, config, folder=None, resume=False)
        if result.status == "interrupted":  # or a search would go on, and score half a fit
            raise KeyboardInterrupt
        if result.status == "diverged" or (certifies and result.status != "converged"):
            warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
        assert result.model is not None
        # In float32 a row's prediction would depend on the rows beside it.
        self._module = copy.deepcopy(result.model).double().requires_grad_(False)
        self.result_ = result
        return self

    @property
    def coef_(self) -> Floats:
        """Of a linear model of numeric columns, in their own units."""
        return self._affine()[0]

    @property
    def intercept_(self) -> Floats:
        """The score of a row of zeros, where there is a `coef_`."""
        return self._affine()[1]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    @abstractmethod
    def _fit_targets(self, labels: Array) -> tuple[Array, int]:
        """What the module is trained on, and how many outputs it needs."""

    def _on_labels(self, metric: Metric) -> Metric:
        return metric

    def _seed(self) -> int:
        if self.random_state is None or isinstance(self.random_state, np.random.RandomState):
            return int(np.random.default_rng(self.random_state).integers(2**32))
        return int(check("random_state", self.random_state, Seed))

    def _outputs(self, X: Any) -> Floats:
        check_is_fitted(self)
        frame = as_frame(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        return self._module(torch.from_numpy(encode(frame, self._encoding))).numpy()

    def _affine(self) -> tuple[Floats, Floats]:
        check_is_fitted(self)
        layer, columns = self._module, self._encoding
        if not isinstance(layer, torch.nn.Linear) or any("categories" in each for each in columns):
            raise AttributeError("coef_ and intercept_ need a linear model and numeric columns.")
        slopes = layer.weight.numpy() / [each["deviation"] or np.inf for each in columns]
        return slopes, layer.bias.numpy() - slopes @ [each["mean"] for each in columns]


class FairClassifier(ClassifierMixin, _FairEstimator):
    """A classifier for the worst clients' cross-entropy on rows that it has not seen.

    Args:
        model: "linear", which is softmax regression, or "mlp".
        hidden: The widths of the hidden layers of "mlp".
        generalize: Choose the objective, `l2` and when to stop, on held-out rows.
        l2: By default it is chosen. Without `generalize`, 0.001 for "linear" and 0 for "mlp".
        shrinkage: Count each client as if it had this many more rows, drawn from everybody.
        preference: Weights by client label, or by group where groups are optimised.
        fair_to: With "clients", the groups of `sensitive_features` are only reported.
        metrics: Names or `Metric`s, reported for each client in `result_`.
        algorithm: By default `EPOALPlus()`.
        rounds: The most rounds to run.
        batch_size: Rows per client and step. By default all.
        backend: "local" computes in this process, and "ray" on actors.
        random_state: Decides the folds, the batches and a network's first weights.

    After `fit`, `result_` is the `Result` of `train`.

    Examples:
        >>> X, y = [[0.0], [1.0], [2.0], [3.0]], ["low", "low", "high", "high"]
        >>> FairClassifier().fit(X, y, clients=["a", "b", "b", "a"]).predict([[9.0]]).tolist()
        ['high']
    """

    def predict(self, X: Any) -> Array:
        """Each row's likeliest class."""
        likeliest = self._outputs(X).argmax(1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> Floats:
        """For each row, the probability of each of `classes_`."""
        return softmax(self._outputs(X), axis=1)

    def decision_function(self, X: Any) -> Floats:
        """A logit for each class; with two classes, the log-odds of the second."""
        logits = self._outputs(X)
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def _fit_targets(self, labels: Array) -> tuple[Array, int]:
        try:
            check_classification_targets(labels)
            self.classes_, targets = np.unique(labels, return_inverse=True)
        except TypeError as error:
            raise InputError(f"y should hold labels of one type: {error}.") from None
        if len(self.classes_) < 2:
            raise InputError(
                f'y has only one class, "{labels[0]}". A classifier needs two or more.'
            )
        return targets, len(self.classes_)

    def _affine(self) -> tuple[Floats, Floats]:
        slopes, origin = super()._affine()
        return (np.diff(slopes, axis=0), np.diff(origin)) if len(origin) == 2 else (slopes, origin)


class FairRegressor(RegressorMixin, _FairEstimator):
    """A regressor for the worst clients' squared error on rows that it has not seen.

    The parameters are those of `FairClassifier`. It is trained on the standardised label, so the
    losses in `result_` are shares of the label's variance. Its metrics are in the label's units.
    """

    def predict(self, X: Any) -> Floats:
        """Each row's number, in the label's own units."""
        return self._outputs(X)[:, 0] * self._deviation + self._mean

    def _fit_targets(self, labels: Array) -> tuple[Array, int]:
        try:
            numbers = labels.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"y should hold numbers: {error}. See FairClassifier.") from None
        with np.errstate(over="ignore", invalid="ignore"):
            self._mean, self._deviation = numbers.mean(), numbers.std() or 1.0
        if not np.isfinite(self._deviation):
            raise InputError("y is too large to standardise, or is not finite. Rescale it.")
        return (numbers - self._mean) / self._deviation, 1

    def _affine(self) -> tuple[Floats, Floats]:
        slopes, origin = super()._affine()
        return slopes[0] * self._deviation, origin[0] * self._deviation + self._mean

    def _on_labels(self, metric: Metric) -> Metric:
        mean, deviation = self._mean, self._deviation

        def function(targets: Floats, predicted: Floats) -> Any:
            return metric.function(mean + deviation * targets, mean + deviation * predicted)

        return replace(metric, function=function)
