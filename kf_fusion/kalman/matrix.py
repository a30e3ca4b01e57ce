"""Small dense matrices. Compiled, these are loops that skip zeros and need no BLAS."""

from __future__ import annotations

import math

import numpy as np

from kf_fusion.jit.dispatch import interpreted_as
from kf_fusion.jit.kernels import Array


def _add_product(C: Array, A: Array, B: Array, k: float) -> None:
    C += (A * k) @ B


@interpreted_as(_add_product)
def add_product(C: Array, A: Array, B: Array, k: float) -> None:
    """Do C += k A B. Put the factor with more zeros first."""
    if A.shape[1] == 3:  # a gain's, in one pass over C
        for i in range(A.shape[0]):
            a, b, c = k * A[i, 0], k * A[i, 1], k * A[i, 2]
            if a != 0.0 or b != 0.0 or c != 0.0:
                for j in range(B.shape[1]):
                    C[i, j] += a * B[0, j] + b * B[1, j] + c * B[2, j]
        return
    for i in range(A.shape[0]):
        for m in range(A.shape[1]):
            a = k * A[i, m]
            if a != 0.0:
                for j in range(B.shape[1]):
                    C[i, j] += a * B[m, j]


def _add_to(C: Array, A: Array) -> None:
    C += A


@interpreted_as(_add_to)
def add_to(C: Array, A: Array) -> None:
    """Do C += A."""
    for i in range(C.shape[0]):
        for j in range(C.shape[1]):
            C[i, j] += A[i, j]


def _subtract_symmetric(P: Array, A: Array, B: Array) -> None:
    half = A.T @ B
    P -= half + half.T


@interpreted_as(_subtract_symmetric)
def subtract_symmetric(P: Array, A: Array, B: Array) -> None:
    """Do P -= Aᵀ B + Bᵀ A for factors of three rows, which keeps P exactly symmetric."""
    for i in range(len(P)):
        a0, a1, a2, b0, b1, b2 = A[0, i], A[1, i], A[2, i], B[0, i], B[1, i], B[2, i]
        for j in range(len(P)):
            P[i, j] -= (a0 * B[0, j] + a1 * B[1, j] + a2 * B[2, j]) + (
                b0 * A[0, j] + b1 * A[1, j] + b2 * A[2, j]
            )


@interpreted_as(lambda A, B: A @ B)
def times(A: Array, B: Array) -> Array:
    """Return A B."""
    C = np.zeros((A.shape[0], B.shape[1]))
    add_product(C, A, B, 1.0)
    return C


@interpreted_as(lambda A, v: A @ v)
def times_vector(A: Array, v: Array) -> Array:
    """Return A v."""
    result = np.zeros(A.shape[0])
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            result[i] += A[i, j] * v[j]
    return result


@interpreted_as(lambda a, b: float(a @ b))
def inner(a: Array, b: Array) -> float:
    """Return aᵀ b."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@interpreted_as(lambda A: A.T)
def transposed(A: Array) -> Array:
    """Return Aᵀ, which is not to be written to."""
    result = np.empty((A.shape[1], A.shape[0]))
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            result[j, i] = A[i, j]
    return result


def _store_symmetric(P: Array, value: Array) -> None:
    np.multiply(value + value.T, 0.5, out=P)


@interpreted_as(_store_symmetric)
def store_symmetric(P: Array, value: Array) -> None:
    """Set P to the symmetric part of a matrix, which rounding has left nearly symmetric."""
    for i in range(len(P)):
        for j in range(i + 1):
            P[i, j] = P[j, i] = (value[i, j] + value[j, i]) * 0.5


def _store_rows(P: Array, start: int, rows: Array, block: Array) -> None:
    span = slice(start, start + len(rows))
    P[span], P[:, span] = rows, rows.T
    P[span, span] = (block + block.T) * 0.5


@interpreted_as(_store_rows)
def store_rows(P: Array, start: int, rows: Array, block: Array) -> None:
    """Set some rows of a symmetric P, the same columns, and the block where they cross."""
    for i in range(len(rows)):
        for j in range(len(P)):
            P[start + i, j] = P[j, start + i] = rows[i, j]
    for i in range(len(rows)):
        for j in range(len(rows)):
            P[start + i, start + j] = (block[i, j] + block[j, i]) * 0.5


@interpreted_as(lambda S: np.linalg.inv(S))
def inverse(S: Array) -> Array:
    """Return the inverse of a positive definite matrix, by Gauss-Jordan elimination."""
    A = S.copy()
    for k in range(len(A)):
        pivot = 1.0 / A[k, k]
        A[k, k] = 1.0
        for j in range(len(A)):
            A[k, j] *= pivot
        for i in range(len(A)):
            if i != k:
                factor, A[i, k] = A[i, k], 0.0
                for j in range(len(A)):
                    A[i, j] -= factor * A[k, j]
    return A


@interpreted_as(lambda P: np.linalg.cholesky(P).T.copy())
def upper_root(P: Array) -> Array:
    """Return the upper triangular U for which Uᵀ U = P. Raises `ValueError` if there is none."""
    U = np.zeros(P.shape)
    for i in range(len(P)):
        for j in range(i, len(P)):
            U[i, j] = P[i, j]
        for k in range(i):
            for j in range(i, len(P)):
                U[i, j] -= U[k, i] * U[k, j]
        if not U[i, i] > 0:
            raise ValueError("the covariance is not positive definite")
        factor = 1 / math.sqrt(U[i, i])
        for j in range(i, len(P)):
            U[i, j] *= factor
    return U


def _copy_start(target: Array, source: Array, count: int) -> None:
    target[:count] = source[:count]


@interpreted_as(_copy_start)
def copy_start(target: Array, source: Array, count: int) -> None:
    """Do target[:count] = source[:count]."""
    for i in range(count):
        target[i] = source[i]


@interpreted_as(lambda n, rows, start: np.eye(rows, n, start))
def identity_rows(n: int, rows: int, start: int) -> Array:
    """Return some rows of the n×n identity."""
    G = np.zeros((rows, n))
    for i in range(rows):
        G[i, start + i] = 1.0
    return G
