"""Small problems drawn across every option, and their optimum by Clarabel. The answer uses no dcvx code."""

from dataclasses import fields
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse

from dcvx._problem.losses import LOSSES
from dcvx._solvers.methods import DEFAULT_METHOD, METHODS

ROUNDING = 1e-10  # the violation that counts as none, beside the terms of the constraint
_LOSS_PARAMETERS = {"tau": [0.05, 0.3, 0.5, 0.9], "delta": [0.05, 0.3, 1.0]}


class Case(NamedTuple):
    X: np.ndarray  # the convex features
    Z: np.ndarray  # the linear terms
    y: np.ndarray
    weight: np.ndarray
    options: dict


def draw(seed):
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    method = DEFAULT_METHOD if rng.random() < 0.75 else one_of(*METHODS)

    def uses(model, chance):
        return model in METHODS[method].models and rng.random() < chance

    is_default = method == DEFAULT_METHOD
    rows, n, sign = rng.integers(3, 19 if is_default else 9), rng.integers(1, 4), one_of(1, -1)
    x = _features(rng, rows, n)
    z = one_of(rng.normal(size=(rows, 2)), rng.integers(0, 2, (rows, 1)))[:, : 2 * uses("linear_features", 0.25)]
    truth = one_of(((x - 0.4) ** 2).sum(axis=1), np.abs(x - 0.5).max(axis=1), x.sum(axis=1), -np.sqrt(x[:, 0]))
    y = (
        sign * truth
        + z.sum(axis=1)
        + one_of(0, 0.01, 0.1, 0.1, 1) * one_of(rng.normal(size=rows), rng.standard_t(2, rows))
    )
    y = y.round(1) if rng.random() < 0.15 else y
    pinned = np.where(np.arange(rows) == 0, 10.0 ** rng.integers(3, 10), 1.0)
    weight = one_of(np.ones(rows), rng.uniform(0.1, 3, rows), 10 ** rng.uniform(-3, 3, rows), pinned)
    x_scale, y_scale = 10 ** (one_of(0, 1, 3) * rng.uniform(-1, 1, n)), 10 ** (one_of(0, 4) * rng.uniform(-1, 1))

    options = {
        "shape": "convex" if sign > 0 else "concave",
        "gamma": one_of(0, 0, 0, 1e-6, 1e-3, 0.1, 10.0),
        "standardize": one_of(True, True, False),
        "tol": one_of(1e-2, 1e-3, 1e-4, 1e-4, 1e-6) if is_default else one_of(1e-2, 1e-3),
        "method": method,
        "max_iter": 400 if is_default else 40,
        "homogeneous": uses("homogeneous", 0.2),
    }
    if METHODS[method].is_decomposed:
        options["block_size"] = 4
    if method == "alcc":
        options["method_options"] = {"max_inner": 30}
    if uses("loss", 0.6):
        options["loss"] = one_of(*LOSSES)
        options |= {field.name: one_of(*_LOSS_PARAMETERS[field.name]) for field in fields(LOSSES[options["loss"]])}
    elif method == "papg" and rng.random() < 0.4:  # the one other loss that is strongly convex
        options |= {"loss": "expectile", "tau": one_of(*_LOSS_PARAMETERS["tau"])}
    if rng.random() < 0.4:
        options["monotonic_cst"] = rng.integers(-1, 2, n).tolist() + [0] * z.shape[1]
    unit, least = y_scale / x_scale, 0.0
    if uses("slope_bounds", 0.25):
        low, high = one_of((-1, 0.5), (-0.3, np.inf), (-np.inf, 2), (0, 100), (0.2, 1), (0.5, 0.5))
        options["slope_bounds"] = [
            [*(limit * unit), *[free] * z.shape[1]] for limit, free in ((low, -np.inf), (high, np.inf))
        ]
        options["slope_bounds"], least = tuple(options["slope_bounds"]), max(low, 0)
        if low >= 0:
            options.pop("monotonic_cst", None)
    if uses("lipschitz", 0.2):
        options["lipschitz"] = (least + one_of(0.1, 1, 30)) * np.linalg.norm(unit)
    if z.size:
        options["linear_features"] = list(range(n, n + z.shape[1]))
    offset = 0 if options["homogeneous"] else one_of(0, 0, 100)
    case = Case((x + offset) * x_scale, z, (y + offset) * y_scale, weight * one_of(1, 1, 1e-6, 1e6), options)
    # The limits are met by a plane with the least slope allowed, so they are feasible, if only just.
    points = np.r_[case.X[:1], (one_of(0, 0.5, 1.5) * x.max(axis=0, keepdims=True) + offset) * x_scale]
    plane = np.r_[case.X, points] @ (least * unit)
    plane += 0 if options["homogeneous"] else np.median(case.y - plane[:rows])
    if uses("value_bounds", 0.2):
        low, high = plane.min() - one_of(0, 0.1) * y_scale, plane.max() + one_of(0, 0.1) * y_scale
        options["value_bounds"] = one_of((low, None), (None, high), (low, high))
    if uses("through", 0.2):
        chosen = one_of([0], [1], [0, 1])
        options["through"] = points[chosen], plane[rows:][chosen]
    return case


def _features(rng, rows, n):
    x, kind = rng.uniform(0, 1, (rows, n)), rng.integers(7)
    if kind == 0:  # a grid, with ties
        return np.ceil(3 * x) / 3
    if kind == 1:  # ties
        return x[rng.integers(0, rows // 2 + 1, rows)]
    if kind == 2:  # a close pair at the edge, which makes a plateau
        x[:2] = x.max(axis=0) + np.outer([0, 1], np.full(n, 10 ** -rng.uniform(2, 5)))
    if kind == 3:  # collinear columns
        x[:, -1] = x[:, 0]
    return x**4 if kind == 4 else x


def _ordinary_spread(y, weight):
    """Huber's threshold is measured without the targets that lie over ten interquartile ranges from the median."""
    low, middle, high = np.quantile(np.unique(y), [0.25, 0.5, 0.75])
    is_near = np.abs(y - middle) <= 10 * (high - low)
    return np.sqrt(np.cov(y[is_near], aweights=weight[is_near], ddof=0)) if high > low else 1.0


class Program:
    """A case as the docs state it, turned convex and put in units near one."""

    def __init__(self, case):
        X, Z, y, weight, self.options = case
        get, n = self.options.get, X.shape[1]
        columns = np.c_[X, y]
        centre = np.average(columns, axis=0, weights=weight)
        spread = np.sqrt(np.average((columns - centre) ** 2, axis=0, weights=weight))
        spread = np.where(np.ptp(columns, axis=0) > 0, spread, 1.0)
        centre *= not get("homogeneous")
        # A heavy row shrinks the weighted spread, which makes it a poor unit.
        unit = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), 1.0)
        sign = 1 if get("shape") == "convex" else -1
        self.y_centre, self.y_unit, self.slope_unit = centre[-1], sign * unit[-1], sign * unit[-1] / unit[:-1]
        self.n_rows, (points, fixed) = len(y), get("through", (X[:0], y[:0]))
        new = [at for at, point in enumerate(points) if not (point == np.r_[X, points[:at]]).all(axis=1).any()]
        middle = np.median(np.bincount(np.unique(X, axis=0, return_inverse=True)[1], weight))
        self.added, X, Z = points[new], np.r_[X, points[new]], np.pad(Z, ((0, len(new)), (0, 0)))
        y, weight = np.r_[y, fixed[new]], np.r_[weight, [middle] * len(new)]
        self.x, self.first_row, self.point = np.unique(
            (X - centre[:-1]) / unit[:-1], axis=0, return_index=True, return_inverse=True
        )
        self.z, self.y, self.weight = Z, (y - self.y_centre) / self.y_unit, weight / np.median(weight)
        bounds = np.array(get("value_bounds", (None, None)), float)
        limits = np.tile(np.where(np.isnan(bounds), [-np.inf, np.inf], bounds), (len(self.x), 1))
        for point, value in zip(points, fixed, strict=True):
            limits[self.point[(point == X).all(axis=1)]] = value
        self.floor, self.ceiling = np.sort((limits - self.y_centre) / self.y_unit).T
        self.loss, tau = get("loss", "squared"), get("tau", 0.5)
        self.sides = np.array([1 - tau, tau])[::sign]  # above the target, and below it
        self.delta = get("delta", 1.0) * _ordinary_spread(case.y, case.weight) / unit[-1]
        self.unit = np.median(weight) * unit[-1] ** (1 if self.loss == "quantile" else 2)
        gamma = get("gamma") / (spread[-1] if self.loss == "quantile" and get("standardize") else 1)
        ridge = gamma * (self.slope_unit * (spread[:-1] if get("standardize") else 1)) ** 2
        self.ridge = np.outer(np.bincount(self.point, weight), ridge) / self.unit
        signs, (low, high) = (
            np.array(get("monotonic_cst", [0] * n)[:n]),
            get("slope_bounds", [[-np.inf] * n, [np.inf] * n]),
        )
        limits = (
            np.maximum(low[:n], np.where(signs > 0, 0, -np.inf)),
            np.minimum(high[:n], np.where(signs < 0, 0, np.inf)),
        )
        self.low, self.high = np.sort(limits / self.slope_unit, axis=0)
        self.ball = np.abs(self.slope_unit) / get("lipschitz", np.inf)

    def losses(self, residual):
        side, size = np.where(residual > 0, *self.sides), np.abs(residual)
        return {
            "squared": size**2 / 2,
            "expectile": side * size**2,
            "quantile": side * size,
            "huber": np.where(size <= self.delta, size**2 / 2, self.delta * (size - self.delta / 2)),
        }[self.loss]

    def objective(self, values, slopes, coef):
        """Of a fit, which has to be feasible, in the user's units."""
        violations, size = self._violations(values, slopes)
        assert (violations <= 10 * ROUNDING * size).all()
        assert (
            (self.low - slopes <= ROUNDING * np.abs(slopes)) & (slopes - self.high <= ROUNDING * np.abs(slopes))
        ).all()
        assert np.linalg.norm(self.ball * slopes, axis=1).max() <= 1 + ROUNDING
        if self.options["homogeneous"]:
            assert (np.abs(values - (slopes * self.x).sum(axis=1)) <= ROUNDING * size.diagonal()).all()
        assert (np.abs(values - np.clip(values, self.floor, self.ceiling)) <= 10 * ROUNDING * size.diagonal()).all()
        loss = self.weight @ self.losses(values[self.point] + self.z @ coef - self.y)
        return self.unit * (loss + np.sum(self.ridge * slopes**2) / 2)

    def objective_of(self, estimator):
        coef = getattr(estimator, "coef_", np.zeros(0))
        values, slopes = estimator.fitted_ - self.z[: self.n_rows] @ coef, estimator.slopes_
        for point in self.added:
            own = (point == estimator._model.data.X).all(axis=1).argmax()
            values = np.r_[values, estimator.predict(np.pad([point], ((0, 0), (0, len(coef)))))]
            slopes = np.r_[slopes, estimator._model.planes()[1][[own]]]
        values, slopes = (values - self.y_centre) / self.y_unit, slopes[self.first_row] / self.slope_unit
        return self.objective(values[self.first_row], slopes, coef / self.y_unit)

    def least_objective(self):
        """That of Clarabel's answer once it is made feasible, so it is never below the optimum.

        An answer that then misses the limits on the values is of no use, and counts as infinite.
        """
        values, slopes, coef = self._solved()
        least = np.clip(0, self.low, self.high)
        slopes = np.clip(slopes, self.low, self.high)
        over = np.maximum(np.linalg.norm(self.ball * slopes, axis=1, keepdims=True) - 1, 0)
        slopes = np.clip(
            slopes + over / (over + 1 - np.linalg.norm(self.ball * least)) * (least - slopes), self.low, self.high
        )
        values = (slopes * self.x).sum(axis=1) if self.options["homogeneous"] else values
        violations, own = self._violations(values, slopes)[0], np.arange(len(values))
        plane = np.where(violations.max(axis=1) > ROUNDING / 100, violations.argmax(axis=1), own)
        values = values + violations[own, plane]
        if np.abs(values - np.clip(values, self.floor, self.ceiling)).max() > ROUNDING:
            return np.inf
        return self.objective(values, slopes[plane], coef)

    def _violations(self, values, slopes):
        """Of point i against plane j, and the size of its terms."""
        violations = values - values[:, None] + np.einsum("ijf,jf->ij", self.x[:, None] - self.x, slopes)
        return violations, 1 + np.abs(values).max() + np.abs(self.x) @ np.abs(slopes).T

    def _solved(self):
        """A residual is inner + above − below. Each loss has its own prices for these parts."""
        (points, n), rows = self.x.shape, len(self.y)
        cuts = np.cumsum([points, points * n, self.z.shape[1], rows, rows, rows])
        values, slopes, coef, inner, above, below, _ = np.split(np.eye(cuts[-1]), cuts)
        slopes = slopes.reshape(points, n, -1)
        quadratic, linear = {
            "squared": ([1, 1], [0, 0]),
            "expectile": (2 * self.sides, [0, 0]),
            "quantile": ([0, 0], self.sides),
            "huber": ([0, 0], [self.delta] * 2),
        }[self.loss]
        curvature = np.r_[
            np.zeros(points), self.ridge.ravel(), np.zeros(len(coef)), np.kron([1, *quadratic], self.weight)
        ]
        cost = np.r_[np.zeros(cuts[3]), np.kron(linear, self.weight)]
        equations = [(values[self.point] + self.z @ coef - (self.loss == "huber") * inner - above + below, self.y)]
        if self.options["homogeneous"]:
            equations.append((values - np.einsum("jf,jfk->jk", self.x, slopes), 0))
        i, j = np.nonzero(~np.eye(points, dtype=bool))
        pairs = values[j] - values[i] + np.einsum("ef,efk->ek", self.x[i] - self.x[j], slopes[j])
        inequalities = [(pairs, 0), (-above, 0), (-below, 0)]
        for side, limits in ((1, self.high), (-1, self.low)):
            inequalities += [(side * slopes[:, f], side * limits[f]) for f in np.flatnonzero(np.isfinite(limits))]
        is_fixed = self.floor == self.ceiling
        equations += [(values[is_fixed], self.floor[is_fixed])] * int(is_fixed.any())
        for side, limits in ((1, self.ceiling), (-1, self.floor)):
            limited = np.isfinite(limits) & ~is_fixed
            inequalities += [(side * values[limited], side * limits[limited])]
        balls = [
            (np.r_[0 * slope[:1], self.ball[:, None] * slope], np.eye(n + 1)[0]) for slope in slopes if self.ball.any()
        ]
        cones = [clarabel.ZeroConeT(len(left)) for left, _ in equations]
        cones += [clarabel.NonnegativeConeT(sum(len(left) for left, _ in inequalities))]
        cones += [clarabel.SecondOrderConeT(n + 1)] * len(balls)
        constraints = equations + inequalities + balls
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-14, 1e-11, 1e-12
        solution = clarabel.DefaultSolver(
            scipy.sparse.csc_array(np.diag(curvature)),
            cost,
            scipy.sparse.csc_array(np.vstack([left for left, _ in constraints])),
            np.concatenate([np.broadcast_to(right, len(left)) for left, right in constraints]).astype(float),
            cones,
            settings,
        ).solve()
        found = np.nan_to_num(solution.x)
        return values @ found, slopes @ found, coef @ found
