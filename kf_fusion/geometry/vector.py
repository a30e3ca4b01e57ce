"""Three-vectors and 3×3 matrices as tuples, and their passage to and from arrays."""

from __future__ import annotations

import math

from kf_fusion.jit.kernels import Array, kernel

Vec3 = tuple[float, float, float]
Mat3 = tuple[Vec3, Vec3, Vec3]  # rows

ZERO: Vec3 = (0.0, 0.0, 0.0)
FORWARD: Vec3 = (1.0, 0.0, 0.0)
UP: Vec3 = (0.0, 0.0, 1.0)
XYZ = slice(0, 3)


@kernel
def add(a: Vec3, b: Vec3) -> Vec3:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@kernel
def sub(a: Vec3, b: Vec3) -> Vec3:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def scale(a: Vec3, k: float) -> Vec3:
    return a[0] * k, a[1] * k, a[2] * k


@kernel
def add_scaled(a: Vec3, b: Vec3, k: float) -> Vec3:
    """Return a + k b."""
    return a[0] + b[0] * k, a[1] + b[1] * k, a[2] + b[2] * k


@kernel
def blend(a: Vec3, b: Vec3, k: float) -> Vec3:
    """Return a, moved the fraction k of the way to b."""
    return a[0] + (b[0] - a[0]) * k, a[1] + (b[1] - a[1]) * k, a[2] + (b[2] - a[2]) * k


@kernel
def times_each(a: Vec3, b: Vec3) -> Vec3:
    """Return diag(a) b."""
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@kernel
def squares(a: Vec3) -> Vec3:
    return a[0] * a[0], a[1] * a[1], a[2] * a[2]


@kernel
def thrice(value: float) -> Vec3:
    return value, value, value


@kernel
def horizontal(a: Vec3) -> Vec3:
    return a[0], a[1], 0.0


@kernel
def dot(a: Vec3, b: Vec3) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vec3, b: Vec3) -> Vec3:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def norm(a: Vec3) -> float:
    return math.sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2])


@kernel
def unit(a: Vec3) -> Vec3:
    """Return the direction of a, or zero if it has none."""
    return scale(a, 1.0 / max(norm(a), 1e-150))


@kernel
def within(a: Vec3, limit: float) -> bool:
    """Tell whether every component is a number of at most this size."""
    return abs(a[0]) <= limit and abs(a[1]) <= limit and abs(a[2]) <= limit


@kernel
def skew(a: Vec3) -> Mat3:
    """Return [a]×, for which [a]× b = a × b."""
    return (0.0, -a[2], a[1]), (a[2], 0.0, -a[0]), (-a[1], a[0], 0.0)


@kernel
def diagonal(a: Vec3) -> Mat3:
    return (a[0], 0.0, 0.0), (0.0, a[1], 0.0), (0.0, 0.0, a[2])


IDENTITY = diagonal((1.0, 1.0, 1.0))


@kernel
def outer(a: Vec3, b: Vec3) -> Mat3:
    return scale(b, a[0]), scale(b, a[1]), scale(b, a[2])


@kernel
def transpose(M: Mat3) -> Mat3:
    a, b, c = M
    return (a[0], b[0], c[0]), (a[1], b[1], c[1]), (a[2], b[2], c[2])


@kernel
def apply(M: Mat3, a: Vec3) -> Vec3:
    """Return M a."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = M
    x, y, z = a
    return xx * x + xy * y + xz * z, yx * x + yy * y + yz * z, zx * x + zy * y + zz * z


@kernel
def product(A: Mat3, B: Mat3) -> Mat3:
    """Return A B."""
    columns = transpose(B)
    return apply(columns, A[0]), apply(columns, A[1]), apply(columns, A[2])


@kernel
def sandwich(A: Mat3, C: Mat3) -> Mat3:
    """Return A C Aᵀ."""
    return product(product(A, C), transpose(A))


@kernel
def take(x: Array, block: slice) -> Vec3:
    """Return x[block]."""
    i = block.start
    return float(x[i]), float(x[i + 1]), float(x[i + 2])


@kernel
def put(x: Array, block: slice, a: Vec3) -> None:
    """Do x[block] = a."""
    i = block.start
    x[i], x[i + 1], x[i + 2] = a


@kernel
def take_block(M: Array, rows: slice, columns: slice) -> Mat3:
    """Return M[rows, columns]."""
    i = rows.start
    return take(M[i], columns), take(M[i + 1], columns), take(M[i + 2], columns)


@kernel
def add_block(M: Array, rows: slice, columns: slice, B: Mat3, k: float) -> None:
    """Do M[rows, columns] += k B."""
    j = columns.start
    for row in range(3):
        i = rows.start + row
        a, b, c = B[row]
        # Most blocks are diagonal or skew, and without Numba an array's element is dear.
        if a != 0.0:
            M[i, j] += k * a
        if b != 0.0:
            M[i, j + 1] += k * b
        if c != 0.0:
            M[i, j + 2] += k * c


@kernel
def put_column(H: Array, column: int, a: Vec3) -> None:
    """Do H[:3, column] = a."""
    H[0, column], H[1, column], H[2, column] = a


@kernel
def variances(P: Array, block: slice) -> Vec3:
    """Return the diagonal of P[block, block]."""
    i = block.start
    return float(P[i, i]), float(P[i + 1, i + 1]), float(P[i + 2, i + 2])


@kernel
def smoothing(dt: float, time_constant: float) -> float:
    """Return the gain of a first-order low-pass filter for one step."""
    return dt / (dt + time_constant)


@kernel
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def limited(a: Vec3, limit: float) -> Vec3:
    """Return a, shortened if it is longer than the limit."""
    size = norm(a)
    return a if size <= limit else scale(a, limit / size)
