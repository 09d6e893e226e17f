"""Factorizations of symmetric matrices that are PSD or nearly so, and the PSD projection."""

from collections.abc import Iterable

import numpy as np

from relaxbench.model.arrays import Matrix, Vector

# This shift, relative to each diagonal entry, makes a singular PSD matrix positive definite.
_RELATIVE_SHIFT = 1e-11


def compute_cholesky(matrix: Matrix, shift: float | Vector | None = None) -> Matrix | None:
    """Return G with GGᵀ = `matrix` + Diag(`shift`), or None if that is not positive definite.

    The default `shift` only compensates for round-off.
    """
    from scipy.linalg import get_lapack_funcs

    shifted_matrix = np.array(matrix, order="C")
    if shift is None:
        shift = _RELATIVE_SHIFT * np.abs(matrix.diagonal()) + 1e-100
    shifted_matrix.flat[:: len(matrix) + 1] += shift
    # The transpose is Fortran-contiguous, so LAPACK works in place.
    factor, error_code = get_lapack_funcs("potrf", (shifted_matrix,))(
        shifted_matrix.T, overwrite_a=True
    )
    return None if error_code else factor.T


def factorize_positive_part(matrix: Matrix) -> Matrix:
    """Return G such that GGᵀ is the projection of `matrix` onto the PSD cone."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return eigenvectors[:, eigenvalues > 0] * np.sqrt(eigenvalues[eigenvalues > 0])


def factorize_psd(matrix: Matrix) -> Matrix:
    """Return `factorize_positive_part(matrix)`, or the faster Cholesky factor if one exists."""
    factor = compute_cholesky(matrix)
    return factorize_positive_part(matrix) if factor is None else factor


def project_onto_psd_cone(matrix: Matrix) -> Matrix:
    """Return the PSD projection of the symmetric `matrix`, or `matrix` if numerically PSD."""
    if compute_cholesky(matrix) is not None:
        return matrix
    factor = factorize_positive_part(matrix)
    return factor @ factor.T


def compute_eigenpairs(matrix: Matrix, vectors: bool = True) -> tuple[Vector, Matrix]:
    """Return the eigenvalues of the symmetric `matrix`, and its eigenvectors if `vectors` is true.

    The results have the dtype of `matrix`. `numpy.linalg.eigh` would convert float32 to float64,
    which is 1.5 times slower.
    """
    from scipy.linalg import lapack

    routine = lapack.ssyevd if matrix.dtype == np.float32 else lapack.dsyevd
    eigenvalues, eigenvectors, error_code = routine(matrix.T, compute_v=vectors)
    return np.linalg.eigh(matrix) if error_code else (eigenvalues, eigenvectors)


def compute_max_squared_norm(factors: Iterable[Matrix]) -> float:
    """Return the maximum squared row norm of any of `factors`, or 0 if there is no row."""
    return max(
        (np.einsum("ij,ij->i", factor, factor).max(initial=0) for factor in factors), default=0.0
    )
