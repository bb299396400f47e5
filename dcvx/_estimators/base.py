"""What every estimator does: it takes input, predicts, scores, warns, and is summarised, saved and pickled."""

import inspect
import pkgutil
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Generic, Self, SupportsIndex, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import dcvx
from dcvx._common.errors import StoreError, warn
from dcvx._common.events import Listener, Observers
from dcvx._dataflow.runners import current_runner, local_runner
from dcvx._diagnostics.observers import observers_of_fit
from dcvx._diagnostics.summary import Summary
from dcvx._ingest.rows import Rows
from dcvx._ingest.score import scores_of
from dcvx._io.in_memory import checked_features, matched_columns
from dcvx._model.interface import FittedModel
from dcvx._problem.options import Columns
from dcvx._store.files import Location
from dcvx._store.migration import accept_old_pickles, migrated
from dcvx._store.models import save_model
from dcvx._store.schema import FORMAT_VERSION, Contents, kinds

accept_old_pickles()

M = TypeVar("M", bound=FittedModel)
C = TypeVar("C", bound=type)


@dataclass
class _PublicClass:
    """This is pickled as a look-up of an estimator's public name, so the class is free to move between modules."""

    name: str

    def __call__(self) -> Any:
        return getattr(dcvx, self.name)()

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"dcvx:{self.name}",)


class Regressor(RegressorMixin, BaseEstimator, ABC, Generic[M]):
    """The base of every estimator, which writes the three abstract methods and is listed in `ESTIMATORS`."""

    # These defaults serve an estimator that does not take the parameters.
    linear_features: Any = None
    store: Location | None = None
    verbose: bool = False
    callback: Listener | None = None

    _location: str | None = None  # This is the store that the model was fitted in or loaded from.

    @abstractmethod
    def _options(self, columns: Columns) -> Any:
        """Check the parameters. The command calls this before it starts a cluster."""

    @abstractmethod
    def _fit_model(self, rows: Rows, options: Any, observers: Observers) -> M: ...

    @classmethod
    @abstractmethod
    def _parameters_of(cls, model: Any) -> dict[str, Any] | None:
        """Give the parameters that a stored model was fitted with, or None if it is another estimator's."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to data.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features, as a NumPy, pandas, xarray, zarr or Dask object. Lazy input is read a chunk at a time.
        y : array-like of shape (n_rows,)
            The targets. Rows are matched with those of X by position.
        sample_weight : array-like of shape (n_rows,), optional
            A weight of 2 equals a repeated row, and a row of weight 0 has no effect.

        Returns
        -------
        self
            The fitted estimator.

        Raises
        ------
        ValueError
            If a parameter or a value is not valid. The message names the parameter, or the column and the row.

        Warns
        -----
        dcvx.FitWarning
            If the shape or a setting does not seem to suit the data.
        sklearn.exceptions.ConvergenceWarning
            If the fit stopped before its goal.

        Examples
        --------
        >>> import dcvx
        >>> dcvx.ConvexRegressor(shape="concave").fit([[0], [1], [2]], [0.0, 2.0, 3.0], sample_weight=[1, 2, 1])
        ConvexRegressor(shape='concave')
        """
        from dcvx._io import lazy  # Dask's arrays are slow to import, and the command line does without them.

        self._fit_rows(lazy.rows_of(X, y, sample_weight, self.linear_features))
        for hint in self._model.hints():
            warn(hint.worded())
        return self

    def predict(self, X: Any) -> Any:
        """Evaluate the fitted function.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The rows, in memory or lazy. Named columns are matched by name.

        Returns
        -------
        ndarray of shape (n_rows,)
            The value at each row, with any linear term. Lazy input gives a Dask array.

        Examples
        --------
        >>> import dcvx
        >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
        >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
        >>> model.predict([[1], [3]]).round(2)
        array([1., 1.])
        """
        return self._evaluate(self._fitted_model().surface.values, X, "predict", None)

    def gradient(self, X: Any) -> Any:
        """Evaluate the slopes of the fitted function.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The rows, in memory or lazy. Named columns are matched by name.

        Returns
        -------
        ndarray of shape (n_rows, n_convex_features)
            The slopes in the features that are not linear. Where planes meet, they are those of one of the planes.
            Lazy input gives a Dask array.

        Examples
        --------
        >>> import dcvx
        >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
        >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
        >>> model.gradient([[0.25], [3.75]]).round(2).ravel()
        array([-3.,  3.])
        """
        model = self._fitted_model()
        return self._evaluate(model.surface.gradients, X, "gradient", len(model.columns.convex))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Measure the predictions by R², the share of the variance of y that they explain.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The rows, in memory or lazy. Named columns are matched by name.
        y : array-like of shape (n_rows,)
            The true targets.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row.

        Returns
        -------
        float
            1 for perfect predictions, 0 for those of the mean, and less for worse ones.

        Examples
        --------
        >>> import dcvx
        >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
        >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
        >>> round(model.score(X, y), 3)
        1.0
        """
        from dcvx._io import lazy

        model = self._fitted_model()
        X = matched_columns(X, model.columns.names)
        if lazy.lazy_rows(X, model.columns, type(self).__name__) is None:
            return float(super().score(X, y, sample_weight))
        rows = lazy.rows_of(X, y, sample_weight, None, model.columns)
        with current_runner() as runner:
            return scores_of(rows, model.surface, runner).r_squared

    def summary(self) -> Summary:
        """Describe the fit in a few lines, as `dcvx info` does. A notebook shows a fitted estimator this way too.

        Returns
        -------
        str
            The model, the data, the quality of the fit and any hints. A score on held-out rows stands first.

        Examples
        --------
        >>> import dcvx
        >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
        >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
        >>> model.summary()
        Status     optimal...
        """
        return Summary.of(self._fitted_model(), self._location)

    def save(self, path: Location) -> None:
        """Write the fit as a zarr store, which `dcvx.load` opens.

        Parameters
        ----------
        path : path or fsspec URL
            A new or empty folder, or the store of this same fit.

        Raises
        ------
        dcvx.StoreError
            If the path holds anything else, which is then left as it is.

        Examples
        --------
        >>> import dcvx
        >>> X, y = [[0], [1], [2], [3], [4]], [4.0, 1.0, 0.0, 1.0, 4.0]
        >>> model = dcvx.ConvexRegressor(gamma=0).fit(X, y)
        >>> model.save("parabola.zarr")
        """
        save_model(self._fitted_model(), path)

    @property
    def _repr_html_(self) -> Any:
        return self.summary()._repr_html_ if hasattr(self, "_model") else super()._repr_html_

    def _repr_mimebundle_(self, **kwargs: Any) -> Any:
        if not hasattr(self, "_model"):
            return super()._repr_mimebundle_(**kwargs)
        summary = self.summary()
        return {"text/plain": f"{self!r}\n{summary}", "text/html": summary._repr_html_()}

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Pickle the public name, the attributes and the model's stored form, all of which later versions can load."""
        name = type(self).__name__
        if type(self) is not getattr(dcvx, name, None):  # A user's subclass is pickled under its own name.
            return super().__reduce_ex__(protocol)
        return _PublicClass(name), (), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if "_model" in state:
            attributes, arrays = kinds.encode(state.pop("_model"))
            state["dcvx model"] = {"format_version": FORMAT_VERSION, "attributes": attributes, "arrays": arrays}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        parameters = inspect.signature(type(self)).parameters.values()  # An older pickle lacks the later ones.
        state = {one.name: one.default for one in parameters if one.default is not one.empty} | state
        if stored := state.pop("dcvx model", None):
            if (version := stored["format_version"]) > FORMAT_VERSION:
                raise StoreError(
                    f"This pickle has format version {version}, and this dcvx reads up to {FORMAT_VERSION}. "
                    "Upgrade dcvx to load it."
                )
            state["_model"] = kinds.decode(Contents(stored["attributes"], stored["arrays"]))
        elif "_model" in state:
            state["_model"] = kinds.decode(migrated(state["_model"]))
        self.__dict__.update(state)
        if "_model" in state:
            self._adopt(state["_model"])  # An older pickle lacks the later fitted attributes too.

    # Copies do not go through the schema, which has no place for results that are Dask arrays.
    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = object.__new__(type(self))
        other.__dict__.update(deepcopy(vars(self), memo))
        return other

    def _keep_parameters(self, given: dict[str, Any]) -> None:
        """Keep each parameter as an attribute, as scikit-learn wants. `__init__` passes its `locals()`."""
        self.__dict__.update({name: value for name, value in given.items() if name not in ("self", "__class__")})

    def _fit_rows(self, rows: Rows) -> None:
        options = self._options(rows.columns)
        with observers_of_fit(self.verbose, self.callback) as observers:
            observers.model = self._fit_model(rows, options, observers)
        self._adopt(observers.model)
        self._location = None if self.store is None else str(self.store)
        if shortfall := self._model.shortfall():
            warn(shortfall, ConvergenceWarning)

    def _adopt(self, model: M) -> Self:
        """Set the fitted attributes. A subclass adds its own."""
        self._model, self.n_features_in_ = model, model.columns.count
        for name in ("feature_names_in_", "coef_", "coef_names_"):  # They may be left from an earlier fit.
            self.__dict__.pop(name, None)
        if model.columns.linear:
            self.coef_ = np.array(list(model.coefficients().values()))
            self.coef_names_ = np.array(model.columns.term_labels, object)
        if model.columns.names:
            self.feature_names_in_ = np.array(model.columns.names, dtype=object)
        return self

    def _fitted_model(self) -> M:
        if not hasattr(self, "_model"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._model

    def _evaluate(self, function: Callable[..., Any], X: Any, name: str, width: int | None) -> Any:
        from dcvx._io import lazy

        columns = self._model.columns
        X = matched_columns(X, columns.names)
        if (rows := lazy.lazy_rows(X, columns, type(self).__name__)) is not None:
            return lazy.map_rows(function, rows, columns, name, width)
        return function(checked_features(X, columns, fitted_by=type(self).__name__), local_runner())


def documented_like(source: type, attributes: Collection[str] | None = None) -> Callable[[C], C]:
    """Complete a class's numpydoc with the entries of `source`, for its other parameters and for these attributes.

    By default it gets all of the attributes.
    """

    def complete(estimator: C) -> C:
        if estimator.__doc__ and source.__doc__:  # Python drops docstrings under -OO.
            text, shared = inspect.cleandoc(estimator.__doc__), inspect.cleandoc(source.__doc__)
            parameters = inspect.signature(estimator).parameters
            for heading, wanted in (("Parameters", parameters), ("Attributes", attributes)):
                own, others = _entries(text, heading), _entries(shared, heading)
                more = [others[name] for name in others if name not in own and (wanted is None or name in wanted)]
                text = text.replace("".join(own.values()), "".join([*own.values(), *more]), 1)
            estimator.__doc__ = text
        return estimator

    return complete


def _entries(docstring: str, heading: str) -> dict[str, str]:
    """Give the text of each entry under a heading, by its name."""
    section = docstring.split(f"{heading}\n{'-' * len(heading)}\n")[1].split("\n\n")[0] + "\n"
    return {entry[1]: entry[0] for entry in re.finditer(r"^(\w+) : .*\n(?: .*\n)*", section, re.MULTILINE)}
