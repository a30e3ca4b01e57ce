"""The operations that change the mean and the covariance, beside prediction and update.

They add or remove states, set or reset them, add noise, and apply a linear map.
"""

from __future__ import annotations

from kf_fusion.geometry.vector import Vec3, put
from kf_fusion.inertial.error_states import ErrorState, Kind
from kf_fusion.inertial.navigation import Navigation, covariance
from kf_fusion.inertial.state import ATTITUDE, CORE, POSITION, plus
from kf_fusion.jit.kernels import Array, kernel, number
from kf_fusion.kalman.matrix import add_product, copy_start, transposed
from kf_fusion.kalman.steps import reset_variance, transform_rows

DORMANT_SHARE = 0.003  # of its σ, which a state has until it shows


@kernel
def _resize(nav: Navigation, size: int) -> None:
    kept, before = min(size, nav.size), covariance(nav).copy()
    nav.size = size
    P = covariance(nav)
    P.fill(0.0)
    for row in range(kept):
        copy_start(P[row], before[row], kept)


@kernel
def _define(nav: Navigation, i: int, stddev: float, walk: float, kind: Kind) -> None:
    reset_variance(covariance(nav), i, stddev**2)
    nav.x[i], nav.walks[i], nav.kinds[i] = 0.0, walk**2, number(kind)
    nav.first_variances[i], nav.integrals[i] = stddev**2, 0


@kernel
def add_states(nav: Navigation, declared: ErrorState, share: float = 1.0) -> int:
    """Add states, with a share of their declared prior and walk, and return the first."""
    first, stddev = nav.size, share * declared.stddev
    _resize(nav, first + declared.size)
    for i in range(first, nav.size):
        if declared.mimicked > 0:
            _define(nav, i, DORMANT_SHARE * stddev, 0.0, declared.kind)
        else:
            _define(nav, i, stddev, share * declared.walk, declared.kind)
        if declared.time_constant > 0:
            nav.decay_rates[i] = 1 / declared.time_constant
            nav.walks[i] = 2 * stddev**2 * nav.decay_rates[i]
        if declared.clone_of >= 0:
            nav.originals[i] = declared.clone_of + i - first + 1
    return first


@kernel
def add_fault_states(nav: Navigation, stddev: float, walk: float) -> int:
    """Add three states, in a free place if there is one, and return the first."""
    first = CORE
    while first < nav.size and int(nav.kinds[first]) != Kind.SPARE:
        first += 1
    if first == nav.size:
        _resize(nav, first + 3)
    for i in range(first, first + 3):
        _define(nav, i, stddev, walk, Kind.FAULT)
    return first


@kernel
def remove_fault_states(nav: Navigation, first: int) -> None:
    """Marginalise three states. Others keep their indices, so a place may be left free."""
    for i in range(first, first + 3):
        _define(nav, i, 1.0, 0.0, Kind.SPARE)
    size = nav.size
    while int(nav.kinds[size - 1]) == Kind.SPARE:
        size -= 1
    _resize(nav, size)
    nav.was_reset = True


@kernel
def set_walk(nav: Navigation, block: slice, squared_density: float) -> None:
    nav.walks[block].fill(squared_density)


@kernel
def set_integral(nav: Navigation, rate: int, integral: int) -> None:
    """Make one state the rate of another."""
    nav.integrals[rate] = integral


@kernel
def detach(nav: Navigation, block: slice) -> None:
    """Let clones no longer share the noise of their core states."""
    nav.originals[block].fill(0)


@kernel
def set_state(nav: Navigation, i: int, value: float) -> None:
    """Set one mean, and leave P as it is."""
    nav.x[i] = value


@kernel
def set_block(nav: Navigation, block: slice, value: Vec3) -> None:
    put(nav.x, block, value)


@kernel
def note_reset(nav: Navigation, moved: bool) -> None:
    """Tell the smoother that the state was edited and, if the pose `moved`, the clones too."""
    nav.was_reset, nav.epoch = True, nav.epoch + int(moved)


@kernel
def reset_state(nav: Navigation, i: int, variance: float) -> None:
    """Forget all that is known of one component of the error."""
    reset_variance(covariance(nav), i, variance)
    note_reset(nav, i < POSITION.stop or ATTITUDE.start <= i < ATTITUDE.stop)


@kernel
def reset_block(nav: Navigation, block: slice, variance: float) -> None:
    for i in range(block.start, block.stop):
        reset_state(nav, i, variance)


@kernel
def forget(nav: Navigation, first: int, count: int) -> None:
    """Start some added states again."""
    for i in range(first, first + count):
        nav.x[i] = 0.0
        reset_state(nav, i, float(nav.first_variances[i]))


@kernel
def revise(nav: Navigation, i: int, value: float, variance: float) -> None:
    """Give one state a new mean and variance, and carry along all that depends on it."""
    P = covariance(nav)
    slopes = (P[i : i + 1] / P[i, i]).copy()
    plus(nav.x, slopes[0] * (value - nav.x[i]), nav.x)
    add_product(P, transposed(slopes), slopes, variance - P[i, i])
    nav.was_reset = True


@kernel
def add_noise(nav: Navigation, block: slice, variance: float) -> None:
    """Add uncertainty as process noise, with the next step."""
    for i in range(block.start, block.stop):
        nav.pending_noise[i] += variance


@kernel
def inflate(nav: Navigation, block: slice, variance: float) -> None:
    """Add uncertainty at once, as process noise that the last step lacked."""
    P = covariance(nav)
    for i in range(block.start, block.stop):
        P[i, i] += variance
        nav.inflation[i] += variance


@kernel
def add_variances(nav: Navigation, block: slice, variance: Vec3) -> None:
    """Add uncertainty to up to three states, in a step of its own that the caller journals."""
    for i in range(block.start, block.stop):
        covariance(nav)[i, i] += variance[i - block.start]


@kernel
def add_uncertainty(nav: Navigation, G: Array, variance: float) -> None:
    """Do P ← P + σ² Gᵀ G in the same way. Each row of G is an error that may have happened."""
    add_product(covariance(nav), transposed(G), G, variance)


@kernel
def transform(nav: Navigation, first: int, G: Array) -> None:
    """Make the errors from `first` on a linear function of the whole error, a row of G for each."""
    transform_rows(covariance(nav), first, G)


@kernel
def one(i: int) -> slice:
    """Return the block of one state."""
    return slice(i, i + 1)


@kernel
def take_reset(nav: Navigation) -> bool:
    """Tell whether the state has been edited since this was last asked."""
    was_reset, nav.was_reset = nav.was_reset, False
    return was_reset


@kernel
def exchange(nav: Navigation, G: Array, amount: float) -> None:
    """Move the mean by an amount along the one row of G, and be that much less sure along it."""
    plus(nav.x, G[0] * amount, nav.x)
    add_uncertainty(nav, G, amount**2)
    note_reset(nav, False)
