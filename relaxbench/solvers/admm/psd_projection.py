"""The PSD projection (onto the positive semidefinite cone): exact, linearized or approximate.

Let V₀ = Q Diag(λ) Qᵀ. Near V₀, the PSD part of V is Q (Ω ∘ QᵀVQ) Qᵀ to first order. Ω[i, j] is 1
where λᵢ and λⱼ are both positive, 0 where neither is, and λᵢ/(λᵢ − λⱼ) where only λᵢ is. With r
positive eigenvalues that costs four products of n²r operations, far less than an
eigendecomposition. As Ω lies in [0, 1], the map is firmly nonexpansive, which keeps a splitting
method stable.

For the derivative see Sun and Sun (2002), "Semismooth matrix-valued functions".
"""

import numpy as np

from relaxbench.compiled import compiled
from relaxbench.model.arrays import Matrix
from relaxbench.prover.spectra import compute_eigenpairs
from relaxbench.solvers.admm.tuning import PROJECTION


class PsdProjection:
    """The PSD projection of a matrix that changes little between calls.

    `factor` is the G of the last exact projection, GGᵀ.
    """

    def __init__(self) -> None:
        self._remaining_linearized_steps = 0

    def __call__(self, matrix: Matrix, is_exact: bool) -> Matrix:
        """Return the PSD part of `matrix`.

        The result, and the result minus `matrix`, are guaranteed to be PSD only if `is_exact`.
        """
        if is_exact or not self._remaining_linearized_steps or matrix.dtype != self._vectors.dtype:
            return self._compute_exact_projection(matrix)
        self._remaining_linearized_steps -= 1
        rotated_matrix = (self._positive_vectors @ matrix) @ self._vectors
        rotated_matrix *= self._omega
        half_projection = self._positive_vectors.T @ (rotated_matrix @ self._vectors.T)
        return half_projection + half_projection.T

    def _compute_exact_projection(self, matrix: Matrix) -> Matrix:
        """Return the PSD part of `matrix` by an eigendecomposition, and store its linearization."""
        eigenvalues, self._vectors = compute_eigenpairs(matrix)
        first_positive_index = int(np.searchsorted(eigenvalues, 0, "right"))
        self._positive_vectors = self._vectors[:, first_positive_index:].T
        positive_eigenvalues = eigenvalues[first_positive_index:, None]
        self._omega = positive_eigenvalues / (positive_eigenvalues + np.abs(eigenvalues))
        self._omega[:, first_positive_index:] = 0.5  # this block is in both halves
        self._remaining_linearized_steps = PROJECTION.max_linearized_steps
        self.factor = (self._positive_vectors * np.sqrt(positive_eigenvalues)).T
        return self.factor @ self.factor.T


@compiled
def approximate_psd_projection(matrix: Matrix, resolution: float, step_count: int) -> Matrix:
    """Return an approximate PSD part of the float32 `matrix`, by matrix products only.

    The PSD part is (`matrix` + `matrix` · sign(`matrix`))/2. On small matrices this is two or three
    times faster than an eigendecomposition. Eigenvalues below `resolution` · ‖`matrix`‖ are
    projected inexactly. The sign function uses `step_count` steps of the scaled iteration of Chen
    and Chow (2014), "A stable scaling of Newton-Schulz for improving the sign function computation
    of a Hermitian matrix".
    """
    square = matrix @ matrix
    norm = np.float32(np.sqrt(np.sqrt(np.sum(square * square))))
    sign, product, min_eigenvalue = matrix / norm, np.empty_like(matrix), resolution
    for _ in range(step_count):
        scale = np.sqrt(3 / (1 + min_eigenvalue + min_eigenvalue * min_eigenvalue))
        min_eigenvalue = scale * min_eigenvalue * (3 - (scale * min_eigenvalue) ** 2) / 2
        np.dot(sign, sign, square)
        square *= np.float32(-(scale**3) / 2)
        for i in range(len(matrix)):
            square[i, i] += np.float32(1.5 * scale)
        np.dot(sign, square, product)
        sign, product = product, sign
    np.dot(sign, matrix, product)
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            square[i, j] = matrix[i, j] / 2 + (product[i, j] + product[j, i]) / 4
    return square
