"""Radau IIA with s stages: a collocation polynomial of degree s, and order 2s − 1 at its end.

After t = 0 or a jump, a solution goes like a power of its age, which no polynomial in t follows
across a decade. So the polynomial may be one in σ, with age^(1/root) linear in σ. For a step that
spans a decade, that gains two to three digits.
"""

import math
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.polynomial import legendre

from ..step import Step

NEARLY_LINEAR = 0.05  # Of ln(age at the end / age at the start). Below it, σ may as well be t.


class Polynomials:
    """Those on 0 ≤ σ ≤ 1 that are given by their values at σ = 0 and at Radau's points."""

    def __init__(self, stages: int):
        roots = legendre.legroots([0] * (stages - 1) + [-1, 1]).real
        self.nodes = np.concatenate([[-1], np.sort(roots)[:-1], [1]]) / 2 + 0.5
        gaps = self.nodes[:, None] - self.nodes + np.eye(stages + 1)
        leading = 1 / gaps.prod(axis=1)  # The highest coefficient of each Lagrange polynomial.
        self.slopes = leading / leading[:, None] / gaps
        """From the values at the nodes to the derivatives there."""
        self.slopes -= np.diag(self.slopes.sum(axis=1))
        self._powers = np.arange(stages + 1)
        self._coefficients = np.linalg.inv((2 * self.nodes[:, None] - 1) ** self._powers)
        self.to_start = -leading[1:] / leading[0]
        """From the values at the stages alone to that at σ = 0."""

        self.last_terms = np.linalg.inv(legendre.legvander(2 * self.nodes - 1, stages))[-2:, 1:]
        """From the changes at the stages to their last two Legendre coefficients. The last is about
        the largest error of the method with a stage less."""
        self.last_terms_alone = np.linalg.inv(
            legendre.legvander(2 * self.nodes[1:] - 1, stages - 1)
        )[-2:]
        """The same for values at the stages, without one at σ = 0."""

    def at(self, sigma: np.ndarray) -> np.ndarray:
        """The matrix that interpolates from the nodes to `sigma`."""
        return (2 * sigma[:, None] - 1) ** self._powers @ self._coefficients


_polynomials = cache(Polynomials)


class Tableau:
    """The method on a step of length 1, in which the age grows by the factor exp(`span`)."""

    def __init__(self, stages: int, root: int = 1, span: float = 0.0):
        self.stages, self.polynomials, self._root = stages, _polynomials(stages), root
        self._growth = math.expm1(span / root)  # Of age^(1/root).
        self._before = 1 / math.expm1(span) if span else 0.0  # The age at the start.
        self.c = self.times_at(self.polynomials.nodes[1:])
        self.c[-1] = 1
        self.ages = self._relative_ages(self.c)[:, None]
        self.start_age = self._relative_ages(np.zeros(1))
        slopes = self.polynomials.slopes[1:, 1:]
        speeds = (slopes @ self.c)[:, None]  # dt/dσ, such that linear functions are exact.
        self.resolution = 3 * min(float(speeds.min()), 1) / stages
        """The shortest time that the polynomial can show."""
        self.derivative = slopes / speeds
        """A⁻¹: from the changes at the stages to their derivatives."""
        self.integral = np.linalg.inv(self.derivative)
        """Butcher's A."""
        self.identity = np.eye(stages)

    def resolvents(self, rates: np.ndarray) -> np.ndarray:
        """(I + λA)⁻¹ for each of these λ. For a small one only its difference from I goes through
        the eigenvectors, or their rounding would wear down a slow mode from step to step.
        """
        x, is_slow = rates[:, None] * self.eigenvectors[0], rates[:, None] < 1
        flat = (np.where(is_slow, -x, 1) / (1 + x) @ self._projectors).real
        return flat.reshape(-1, self.stages, self.stages) + is_slow[..., None] * self.identity

    @cached_property
    def _projectors(self) -> np.ndarray:
        _, right, left = self.eigenvectors
        return (right.T[:, :, None] * left[:, None]).reshape(len(left), -1)

    @cached_property
    def eigenvectors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """μ, V and W with A = Re(V diag(μ) W). Of a conjugate pair only one is kept, which counts
        twice in V. The real eigenvalues come last.
        """
        values, vectors = np.linalg.eig(self.integral)
        kept = [*np.flatnonzero(values.imag > 0), *np.flatnonzero(values.imag == 0)]
        return (
            values[kept],
            (vectors * (1 + (values.imag > 0)))[:, kept],
            np.linalg.inv(vectors)[kept],
        )

    @cached_property
    def real_eigenvectors(self) -> tuple[np.ndarray, np.ndarray]:
        """T⁻¹ and T, where T⁻¹AT has real 2 × 2 blocks on its diagonal, then any 1 × 1."""
        basis = [part for v in self.eigenvectors[1].T for part in (v.real, v.imag) if part.any()]
        return np.linalg.inv(basis).T, np.transpose(basis)

    @cached_property
    def curvature(self) -> np.ndarray:
        """From the values at the start and the stages to u″(dt/dσ)² at the stages."""
        slopes = self.polynomials.slopes
        speeds = (slopes[:, 1:] @ self.c)[:, None]
        return slopes[1:] @ (slopes / speeds) * speeds[1:]

    def times_at(self, sigma: np.ndarray) -> np.ndarray:
        if not self._growth:
            return sigma.copy()
        return self._before * np.expm1(self._root * np.log1p(self._growth * sigma))

    def basis(self, times: np.ndarray) -> np.ndarray:
        """From the values at the start and the stages to those at `times`."""
        if self._growth:
            times = np.expm1(np.log1p(times / self._before) / self._root) / self._growth
        return self.polynomials.at(times)

    def of_changes(self, times: np.ndarray, may_jump: bool) -> np.ndarray:
        """From the changes at the stages to those at `times`. If u `may_jump` at the start, the
        polynomial goes through the stages alone.
        """
        basis = self.basis(times)
        return basis[:, 1:] + may_jump * basis[:, :1] * self.polynomials.to_start

    def with_start(self, values: np.ndarray) -> np.ndarray:
        """A stack at the stages, led by what it extrapolates to at the start."""
        return np.concatenate([(self.polynomials.to_start @ values)[:, None], values], axis=1)

    def unweighted(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A flux may fall like 1/age, so it is interpolated times `ages`. This undoes that."""
        return values / self._relative_ages(times)[:, None]

    def _relative_ages(self, times: np.ndarray) -> np.ndarray:
        return (self._before + times) / (self._before + 1) if self._growth else 1 + 0 * times


_tableau = lru_cache(maxsize=512)(Tableau)  # Adaptive steps take their spans from a short list.


def tableau_on(step: Step, stages: int, root: int = 1) -> Tableau:
    if root > 1 and step.since_start and (span := step.span) > NEARLY_LINEAR:
        return _tableau(stages, root, round(span, 10))
    return _tableau(stages)
