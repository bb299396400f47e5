"""Every model written out for CVXPY, row by row and in the user's units, as the docs state it. No dcvx code."""

import cvxpy as cp
import numpy as np


class Model:
    """X are the convex features and Z the linear terms. The points of `through` that are no rows follow them."""

    def __init__(self, estimator, X, Z, y, w):
        self.given, self.X, self.Z, self.y, self.w = estimator, X, Z, y, w
        self.sign = 1 if estimator.shape == "convex" else -1
        spread = np.sqrt(np.cov(np.c_[X, y].T, aweights=w, ddof=0).diagonal())
        spread = np.where(np.ptp(np.c_[X, y], axis=0) > 0, spread, 1.0)
        self.scale = spread[:-1] if estimator.standardize else np.ones(X.shape[1])
        self.gamma = estimator.gamma / (spread[-1] if estimator.loss == "quantile" and estimator.standardize else 1)
        signs = np.broadcast_to(estimator.monotonic_cst or 0, X.shape[1])
        low, high = (
            np.broadcast_to(np.array(side, float), X.shape[1]) for side in estimator.slope_bounds or (None, None)
        )
        self.low, self.high = (
            np.fmax(low, np.where(signs > 0, 0, -np.inf)),
            np.fmin(high, np.where(signs < 0, 0, np.inf)),
        )
        self.y_spread, self.n_rows, self.through = spread[-1], len(y), [*zip(*estimator.through or (), strict=True)]
        middle = np.median(np.bincount(np.unique(X, axis=0, return_inverse=True)[1], w))
        for point, value in self.through:
            if not (point == self.X).all(axis=1).any():
                self.X, self.Z = np.r_[self.X, [point]], np.pad(self.Z, ((0, 1), (0, 0)))
                self.y, self.w = np.r_[self.y, value], np.r_[self.w, middle]

    @property
    def is_envelope(self):
        return self.given.tau in (0, 1)

    def objective(self, values, slopes, coef):
        over, tau = values + (self.Z @ coef if self.Z.size else 0) - self.y, self.given.tau
        if self.is_envelope:
            loss = cp.abs(over)
        elif self.given.loss == "quantile":
            loss = tau * cp.neg(over) + (1 - tau) * cp.pos(over)
        elif self.given.loss == "huber":
            loss = cp.huber(over, self.given.delta * self.y_spread) / 2
        else:
            loss = tau * cp.square(cp.neg(over)) + (1 - tau) * cp.square(cp.pos(over))
        return self.w @ loss + self.gamma / 2 * cp.sum_squares(
            cp.multiply(np.outer(np.sqrt(self.w), self.scale), slopes)
        )

    def optimum(self):
        return self._minimum(None)

    def dual_value(self, theta):
        """The least value of the Lagrangian. The diagonal holds the multipliers of y_j = ξ_j·x_j."""
        return self._minimum(theta.toarray())

    def _minimum(self, theta):
        n, X = self.X.shape[1], self.X
        points, group = np.unique(X, axis=0, return_inverse=True)
        values, slopes, coef = cp.Variable(len(points)), cp.Variable(points.shape), cp.Variable(max(self.Z.shape[1], 1))
        intercepts = values - cp.sum(cp.multiply(slopes, points), axis=1)
        violations = self.sign * (points @ slopes.T + intercepts[None, :] - values[:, None])
        objective = self.objective(values[group], slopes[group], coef)
        constraints = [slopes[:, f] >= self.low[f] for f in range(n) if np.isfinite(self.low[f])]
        constraints += [slopes[:, f] <= self.high[f] for f in range(n) if np.isfinite(self.high[f])]
        constraints += [cp.norm(slopes, axis=1) <= self.given.lipschitz] if self.given.lipschitz else []
        low, high = self.given.value_bounds or (None, None)
        constraints += ([] if low is None else [values >= low]) + ([] if high is None else [values <= high])
        constraints += [values[(points == point).all(axis=1).argmax()] == value for point, value in self.through]
        if self.is_envelope:
            fitted = values[group] + (self.Z @ coef if self.Z.size else 0)
            constraints += [fitted >= self.y if self.given.tau else fitted <= self.y]
        if theta is None:
            constraints += [violations[~np.eye(len(points), dtype=bool)] <= 0] if len(points) > 1 else []
            constraints += [intercepts == 0] if self.given.homogeneous else []
        else:
            by_point = np.eye(len(points))[group]
            theta = by_point.T @ theta @ by_point
            objective += cp.sum(cp.multiply(theta, violations)) + self.sign * theta.diagonal() @ intercepts
            # Rounding leaves the balance of forces a hair off, which an unbounded variable would exploit.
            constraints += [cp.abs(values) <= 100 * np.abs(self.y).max(), cp.abs(coef) <= 100 * np.abs(self.y).max()]
        problem = cp.Problem(cp.Minimize(objective), constraints)
        problem.solve(
            cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10
        )
        return problem.value

    def assert_certified(self):
        """The fit is feasible, has the reported objective, and its multipliers prove the reported bound."""
        fit, report = self.given, self.given.report_
        coef = getattr(fit, "coef_", np.zeros(0))
        values, slopes, rounding = fit.fitted_ - self.Z[: self.n_rows] @ coef, fit.slopes_, 1e-9 * self.y.std()
        if len(added := self.X[self.n_rows :]):  # the points' own planes are among all that the fit has
            intercepts, planes = fit._model.planes()
            own = [np.flatnonzero((point == fit._model.data.X).all(axis=1))[0] for point in added]
            values, slopes = np.r_[values, intercepts[own] + (planes[own] * added).sum(1)], np.r_[slopes, planes[own]]
        low, high = fit.value_bounds or (None, None)
        assert low is None or values.min() >= low - rounding
        assert high is None or values.max() <= high + rounding
        for point, value in self.through:
            assert np.abs(values[(point == self.X).all(axis=1)] - value).max() <= rounding
        intercepts = values - (slopes * self.X).sum(1)
        assert (self.sign * (self.X @ slopes.T + intercepts - values[:, None])).max() <= rounding
        assert ((self.low <= slopes) & (slopes <= self.high)).all()
        assert np.linalg.norm(slopes, axis=1).max() <= (fit.lipschitz or np.inf) * (1 + 1e-14)
        assert not fit.homogeneous or np.abs(intercepts).max() <= rounding
        np.testing.assert_allclose(report.objective, self.objective(values, slopes, coef).value, rtol=1e-9)
        theta = fit.multipliers_
        assert (theta.toarray()[~np.eye(len(values), dtype=bool)] >= 0).all()
        assert report.lower_bound <= self.dual_value(theta) + 1e-7 * report.objective
        assert not self.is_envelope or ((2 * fit.tau - 1) * (fit.fitted_ - self.y[: self.n_rows])).min() >= -rounding
        assert report.gap <= fit.tol
