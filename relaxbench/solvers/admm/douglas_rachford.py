"""The Douglas-Rachford state that all of admm's full-matrix iterations share.

    V += α (K − X),  where X is the projection of V, and K the proximal step from 2X − V.

The splitting is due to Lions and Mercier (1979), "Splitting algorithms for the sum of two nonlinear
operators". Its over-relaxation α is that of Eckstein and Bertsekas (1992), "On the Douglas-Rachford
splitting method and the proximal point algorithm for maximal monotone operators".
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from relaxbench.clock import Clock
from relaxbench.model.arrays import Matrix, Vector


class DouglasRachford(ABC):
    """The iterate V, its projection X onto the spectral set, and the penalty ρ.

    A subclass supplies the proximal step and the projection, and passes the result of its rule for
    ρ to `move_rho_towards` or `set_rho`. The two steps are methods rather than callbacks, which
    would form a reference cycle and keep the matrices of finished tree nodes in memory.
    """

    iterations = 0

    def __init__(self, V: Matrix, X: Matrix, rho: float, row_scales: Vector | None = None) -> None:
        """Store the iterate `V`, its projection `X` = Π(V), and the penalty `rho`.

        With `row_scales` s, entry (i, j) has the penalty ρ·sᵢ·sⱼ, and a subclass must project in
        that norm. See `scaling`.
        """
        self.V = V
        self.X = X
        self.rho = rho
        self._row_scales = row_scales
        self._entry_scales = self._build_entry_scales()

    def _build_entry_scales(self) -> Matrix | None:
        scales = self._row_scales
        return None if scales is None else np.sqrt(np.outer(scales, scales)).astype(self.V.dtype)

    def _scale_matrix(self, matrix: Matrix) -> Matrix:
        """Return D·`matrix`·D for D = Diag(√s), or `matrix` itself without scaling."""
        return matrix if self._entry_scales is None else matrix * self._entry_scales

    def _unscale_matrix(self, matrix: Matrix) -> Matrix:
        """Return D⁻¹·`matrix`·D⁻¹, or `matrix` itself without scaling."""
        return matrix if self._entry_scales is None else matrix / self._entry_scales

    @abstractmethod
    def _apply_proximal_step(self) -> None:
        """Update V += α (K − X) in place, where K is the elementwise proximal step from 2X − V."""

    @abstractmethod
    def _project_iterate(self, is_exact: bool) -> Matrix:
        """Return the projection of V onto the spectral set, approximated unless `is_exact`."""

    @property
    def multiplier(self) -> Matrix:
        """Z = ρ(X − V). After an exact projection, <Z, K> >= <Z, X> on the whole spectral set."""
        return self._scale_matrix(self._scale_matrix(self.rho * (self.X - self.V)))

    @property
    def precision(self) -> type:
        """The scalar type of the iterate: float32 or float64."""
        return self.V.dtype.type

    def set_precision(self, precision: type) -> None:
        """Convert V and X to C-contiguous arrays of the scalar type `precision`."""
        self.V = self.V.astype(precision, order="C")
        self.X = self.X.astype(precision, order="C")
        self._entry_scales = self._build_entry_scales()

    def run_step(self, is_exact: bool) -> None:
        """Run one iteration. The multiplier gives a valid bound only if `is_exact`."""
        self._apply_proximal_step()
        self.X = self._project_iterate(is_exact)
        self.iterations += 1

    def run_steps(self, clock: Clock, step_count: int) -> None:
        """Run `step_count` iterations, or fewer if `clock` expires. The last one is exact."""
        for is_last in clock.iterate_steps(step_count):
            self.run_step(is_exact=is_last)

    def set_rho(self, rho: float, multiplier: Matrix) -> None:
        """Set the penalty to `rho`, and recompute V = X − `multiplier`/`rho`."""
        self.rho = rho
        normal = self._unscale_matrix(self._unscale_matrix(multiplier / rho))
        np.subtract(self.X, normal, out=self.V)

    def move_rho_towards(self, target_rho: float, multiplier: Matrix) -> None:
        """Set the penalty to its geometric mean with `target_rho`, preserving `multiplier`."""
        self.set_rho(math.sqrt(self.rho * target_rho), multiplier)
