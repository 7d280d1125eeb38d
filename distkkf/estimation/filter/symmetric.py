"""Factors and updates of symmetric matrices, which may be empty."""

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array

from distkkf.support.arrays import Floats
from distkkf.support.errors import RunError

_MIRROR_BLOCK = 128
_BELOW_DIAGONAL = np.tri(_MIRROR_BLOCK, k=-1, dtype=bool)


def factor_innovation_covariance(covariance: Floats) -> Floats:
    """Return the lower Cholesky factor."""
    if not len(covariance):
        return covariance
    factor, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        raise RunError(
            "the innovation covariance is singular in double precision; raise the measurements' "
            "noise (model.sigma2, or a Model's probe_noise_ms2), or lower the initial covariance "
            "(model.m0, or a Model's initial_covariance)"
        )
    return factor


def gram_root(matrix: csr_array) -> Floats:
    """Return G with Gᵀ G = matrixᵀ matrix, and as many rows as that has rank."""
    gram = (matrix.T @ matrix).toarray().astype(float)
    if not gram.any():
        return gram[:0]
    upper, pivots, rank, _ = lapack.dpstrf(gram)
    root = np.empty((rank, len(gram)))
    root[:, pivots - 1] = np.triu(upper[:rank])
    return root


def symmetric_root(covariances: Floats) -> Floats:
    """Return the root of a matrix, or of each. Unlike eigenvectors, it is alike on every host."""
    values, vectors = np.linalg.eigh(covariances)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT


def inverse_triangle(triangle: Floats, lower: bool) -> Floats:
    return lapack.dtrtri(triangle, lower=lower)[0] if len(triangle) else triangle


def subtract_gram(matrix: Floats, rows: Floats) -> None:
    """Subtract rowsᵀ rows in place. One triangle is computed and mirrored, so symmetry is exact."""
    assert matrix.flags.c_contiguous, "BLAS would update a copy"
    if not len(rows):
        return
    blas.dsyrk(-1.0, rows.T, beta=1.0, c=matrix.T, lower=True, overwrite_c=True)
    for start in range(0, len(matrix), _MIRROR_BLOCK):
        end = start + _MIRROR_BLOCK
        block = matrix[start:end, start:end]
        np.copyto(block, block.T, where=_BELOW_DIAGONAL[: len(block), : len(block)])
        matrix[end:, start:end] = matrix[start:end, end:].T
