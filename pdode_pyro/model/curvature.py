"""The guide's precision: the prior's plus the Fisher information of the counts, in a dense and a structured form."""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from pdode_pyro.arrays import Floats
from pdode_pyro.model.count_space import CountSpace, MeanBlock, add_blocks
from pdode_pyro.model.covariance import Factored
from pdode_pyro.model.pyro_model import DemandModel
from pdode_pyro.model.tangent import Tangent, is_small

FISHER_DAYS = 48  # simulated days behind the information on variances in the structured form


class Curvature(Protocol):
    """A precision matrix over the latents. Methods act on (size,) vectors or (size, k) columns."""

    log_det: float

    def times(self, columns: Floats) -> Floats: ...

    def solve(self, gradient: Floats) -> Floats: ...

    def variance_step(self, gradient: Floats) -> Floats:
        """The natural gradient for the latents of the variances; zero for the others."""

    def completed(self, gradient: Floats, variance_step: Floats) -> Floats:
        """A step of the variances together with the best step of the mean and the bias, given it."""

    def draws(self, rng: np.random.Generator, n: int) -> Floats:
        """(size, n) with this precision and mean zero."""

    def mean_step(self, counts: Floats) -> Floats:
        """(mean latents, k) the change that best explains a (cells, k) change of the mean counts."""

    def resisted(self, log_variances: Floats) -> Floats:
        """What is left of a (variances, k) change of the log variances once their latents have answered the counts."""

    @property
    def explained(self) -> Floats:
        """(size,) the share of each latent's prior variance that the counts remove."""


def curvature(model: DemandModel, tangent: Tangent, *, mean_variance: float | None = None) -> Curvature:
    """The precision at a point.

    Args:
        mean_variance: if given, treat every mean count as unbiased with this variance, as least squares does.
    """
    form = DenseCurvature if is_small(model.prior) else StructuredCurvature
    return form(_Local(model, tangent, mean_variance))


class _Local:
    """The model's derivatives at a point."""

    def __init__(self, model: DemandModel, tangent: Tangent, mean_variance: float | None) -> None:
        self.model, self.prior, self.step, self.mean_variance = model, model.prior, model.step, mean_variance
        self.tangent, self.mean, self.variances = tangent, tangent.mean, tangent.variances
        self.to_log_mean, self.to_log_variances = tangent.to_log_mean, tangent.to_log_variances
        self.shifts = model.shift_blocks(tangent.point)
        self.shapes = model.prior.factor_shapes * self.mean
        self.day = model.day_law(tangent.point)


class DenseCurvature:
    """A full matrix, which also couples means with variances."""

    def __init__(self, local: _Local) -> None:
        prior, step = local.prior, local.step
        n, cells, size = prior.n_demand, prior.n_cells, prior.size
        log_mean, bias = np.zeros((n, size)), np.zeros((cells, size))
        log_mean[:, prior.of_mean] = local.to_log_mean.toarray()
        log_variances = local.to_log_variances.toarray()
        bias[:, prior.of_taste.start : prior.of_error.stop] = np.hstack([block.dense() for block in local.shifts])
        own, _, factor = prior.split(local.variances)
        sd = np.sqrt(own + factor @ local.shapes**2)
        to_sd = (own[:, None] * log_variances[:n] + (local.shapes.T**2 * factor) @ log_variances[n + cells :]) / 2
        shift = bias if step.sd_map is None else bias + step.sd_map @ (to_sd / sd[:, None])

        # Information on (mean demand, a shift of the counts) and on the log variances, before the chain rule.
        precision, day_map = local.model.precision(local.day), step.day_map.dense()
        on_variances = _bordered(precision, day_map, day_map @ local.shapes.T) ** 2 / (
            2 * local.model.data.weights.sum()
        )
        if local.mean_variance is not None:
            precision = np.eye(cells) / local.mean_variance
        on_mean = _bordered(precision, step.mean_map.dense())
        chain = np.vstack([local.mean[:, None] * log_mean, shift])
        weighted = local.variances[:, None] * log_variances
        informed = on_variances @ weighted
        self._matrix = np.eye(size) + chain.T @ (on_mean @ chain) + weighted.T @ informed
        rest = slice(prior.of_law.start, size)
        self._variances = log_variances[:, rest], local.variances[:, None] * informed[:, rest]
        self._factored = Factored(self._matrix.copy())
        self._pull, self._of_mean, self._split = (chain, on_mean[:, n:]), prior.of_mean, prior.of_law.start
        self.log_det = self._factored.log_det

    def times(self, columns: Floats) -> Floats:
        return self._matrix @ columns

    def solve(self, gradient: Floats) -> Floats:
        return self._factored.solve(gradient)

    def variance_step(self, gradient: Floats) -> Floats:
        return np.where(np.arange(len(gradient)) < self._split, 0.0, self.solve(gradient))

    def completed(self, gradient: Floats, variance_step: Floats) -> Floats:
        left = (gradient - self._matrix @ variance_step)[: self._split]
        first = cho_solve((self._factored.lower[: self._split, : self._split], True), left, check_finite=False)
        return np.concatenate([first, variance_step[self._split :]])

    def draws(self, rng: np.random.Generator, n: int) -> Floats:
        return solve_triangular(
            self._factored.lower.T, rng.standard_normal((n, len(self._matrix))).T, check_finite=False
        )

    def covariance_root(self) -> Floats:
        return solve_triangular(self._factored.lower.T, np.eye(len(self._matrix)))

    def mean_step(self, counts: Floats) -> Floats:
        chain, on_counts = self._pull
        return self.solve(chain.T @ (on_counts @ counts))[self._of_mean]

    def resisted(self, log_variances: Floats) -> Floats:
        effects, informed = self._variances
        precision = Factored(np.eye(effects.shape[1]) + effects.T @ informed)
        return log_variances - effects @ precision.solve(informed.T @ log_variances)

    @property
    def explained(self) -> Floats:
        return 1 - np.diag(self._factored.inverse)


def _bordered(middle: Floats, before: Floats, after: Floats | None = None) -> Floats:
    """Cᵀ middle C for C = [before, I, after]."""
    after = before[:, :0] if after is None else after
    right = np.hstack([middle @ before, middle, middle @ after])
    return np.vstack([before.T @ right, right, after.T @ right])


class StructuredCurvature:
    """Never forms a matrix over demand cells.

    For the latents of the mean and the bias the precision is I + Hᵀ W H, which is solved and sampled among the counted
    cells. For those of the variances it is dense for the law and diagonal for the effects, from simulated days.
    """

    def __init__(self, local: _Local) -> None:
        prior, data = local.prior, local.model.data
        self._local, self._first = local, slice(0, prior.of_error.stop)
        self._rest = slice(prior.of_law.start, prior.size)
        self._days = data.weights.sum()
        if local.mean_variance is not None:
            self._noise_root, self._noise_size = np.eye(prior.n_cells), local.mean_variance
            total = local.mean_variance * np.eye(prior.n_cells)
        else:
            sampling, days = local.model.mean_covariance(local.day)
            total, self._noise_root, self._noise_size = sampling.matrix / days, sampling.covariance.lower, 1 / days
        blocks = [MeanBlock(local.step.mean_map, local.tangent, prior.shape[1])]
        total = add_blocks(local.model.with_shifts(total, local.tangent.point, local.shifts), blocks)
        self._counts = CountSpace([*blocks, *local.shifts], total)

        # Days drawn from the model, as the pull Σ⁻¹(x - mean) on each source of variance. Always the same draws.
        white = np.random.default_rng(0).standard_normal((FISHER_DAYS, prior.n_cells)).T
        self._pulls = self._to_sources(solve_triangular(local.day.covariance.lower.T, white, check_finite=False))
        self._to_log_variances = local.to_log_variances[:, self._rest].tocsr()
        scores = self._to_log_variances.T @ (local.variances[:, None] * self._pulls**2 / 2)
        self._diagonal = 1 + self._days * scores.var(1, ddof=1)
        self._n_law = len(prior.law)
        self._law_directions = np.eye(len(scores), self._n_law)
        self._law_effects = self._whitened_changes(self._law_directions)
        self._law = np.eye(self._n_law) + self._law_effects.T @ self._law_effects
        self.log_det = float(
            self._counts.total.log_det
            - 2 * np.log(np.diag(self._noise_root)).sum()
            - prior.n_cells * np.log(self._noise_size)
            + np.linalg.slogdet(self._law)[1]
            + np.log(self._diagonal[self._n_law :]).sum()
        )

    def _to_sources(self, columns: Floats) -> Floats:
        on_demand = self._local.step.day_map.transposed_times(columns)
        return np.vstack([on_demand, columns, self._local.shapes @ on_demand])

    def _whitened_changes(self, directions: Floats) -> Floats:
        """Columns whose inner products estimate the Fisher information between (variance latents, k) directions."""
        local, days = self._local, FISHER_DAYS // 4
        n, cells = local.prior.n_demand, local.prior.n_cells
        change = local.variances[:, None] * (self._to_log_variances @ directions)
        pulled = (change[:, None, :] * self._pulls[:, :days, None]).reshape(len(change), -1)
        moved = local.step.day_map @ (pulled[:n] + local.shapes.T @ pulled[n + cells :]) + pulled[n : n + cells]
        white = solve_triangular(local.day.covariance.lower.T, moved, trans="T", check_finite=False)
        return white.reshape(cells * days, -1) * np.sqrt(self._days / (2 * days))

    def _solve_first(self, columns: Floats) -> Floats:
        return columns - self._counts.explain(self._counts.forward(columns))

    def times(self, columns: Floats) -> Floats:
        first, rest = columns[self._first], columns[self._rest]
        white = solve_triangular(self._noise_root.T, self._counts.forward(first), trans="T", check_finite=False)
        pulled = (
            self._counts.backward(solve_triangular(self._noise_root.T, white, check_finite=False)) / self._noise_size
        )
        effects = (rest.T * self._diagonal).T[self._n_law :]
        return np.concatenate([first + pulled, self._law @ rest[: self._n_law], effects])

    def solve(self, gradient: Floats) -> Floats:
        rest, n = gradient[self._rest], self._n_law
        law = np.linalg.solve(self._law, rest[:n])
        return np.concatenate([self._solve_first(gradient[self._first]), law, rest[n:] / self._diagonal[n:]])

    def completed(self, gradient: Floats, variance_step: Floats) -> Floats:
        return np.concatenate([self._solve_first(gradient[self._first]), variance_step[self._rest]])

    def variance_step(self, gradient: Floats) -> Floats:
        # The diagonal ignores how the variance effects overlap, so it gives each effect's direction but not its length.
        rest = gradient[self._rest]
        effect = self._local.prior.effect_of[self._rest]
        pooled = (effect[:, None] == np.unique(effect[self._n_law :])) * (rest / self._diagonal)[:, None]
        pooled /= np.linalg.norm(pooled, axis=0) + 1e-300
        directions = np.hstack([self._law_directions, pooled])
        changes = np.hstack([self._law_effects, self._whitened_changes(pooled)])
        lengths = np.linalg.solve(np.eye(directions.shape[1]) + changes.T @ changes, directions.T @ rest)
        return np.concatenate([np.zeros(self._first.stop), directions @ lengths])

    def draws(self, rng: np.random.Generator, n: int) -> Floats:
        white = rng.standard_normal((n, self._local.prior.size)).T
        first, rest = white[self._first], white[self._rest]
        noise = self._noise_root @ rng.standard_normal((n, len(self._noise_root))).T * self._noise_size**0.5
        return np.vstack(
            [
                first - self._counts.explain(self._counts.forward(first) + noise),
                solve_triangular(np.linalg.cholesky(self._law).T, rest[: self._n_law]),
                rest[self._n_law :] / np.sqrt(self._diagonal[self._n_law :, None]),
            ]
        )

    def mean_step(self, counts: Floats) -> Floats:
        return self._counts.explain(counts)[self._local.prior.of_mean]

    def resisted(self, log_variances: Floats) -> Floats:
        # The diagonal cannot say which sums of variances the counts fix. The whole change errs on the wide side.
        return log_variances

    @cached_property
    def explained(self) -> Floats:
        return np.concatenate([self._counts.explained(), 1 - 1 / self._diagonal])
