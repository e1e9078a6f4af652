"""Data and distributions as the tests take them, and the probability integral transform."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim import random
from jaxsim._checks.messages import warn
from jaxsim._checks.types import AnyPointFunction, Numbers
from jaxsim._functions import probe as probes
from jaxsim._functions.foreign import is_discrete
from jaxsim._functions.traced import UserFunction
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.serialization import storable
from jaxsim._jax.tracing import to_device
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._math.counts import previous_value
from jaxsim.diagnostics._precision import keeping_precision

# A table that merges more than this share of the distinct data is too coarse to test them.
_MERGED = 0.01
# So is a location that may be off by this many standard errors of the data's mean.
_LOCATION_ERROR = 0.5


class _HasCdf(Protocol):
    @property
    def cdf(self) -> AnyPointFunction: ...


Reference: TypeAlias = Distribution | _HasCdf | AnyPointFunction


@storable
class TestResult(NamedTuple):
    """The outcome of a test of fit.

    Attributes:
        statistic: the distance between the data and the distribution.
        pvalue: the probability of one at least as large, if the data follow the distribution.
    """

    statistic: Array
    pvalue: Array


def as_data(x: Any) -> tuple[Any, Any]:
    """The data as an array, and whether it is free of NaN, which raises unless it is traced."""
    x = checks.to_host(checks.as_array("x", x))
    if x.size == 0:
        raise ValueError("x is empty")
    if x.dtype == bool or (x.dtype.kind == "u" and x.dtype.itemsize < 8):
        x = x.astype(checks.default_int() if isinstance(x, Array) else np.int64)
    return x, checks.require(x == x, "x has a NaN; drop or fill missing values first").all()


class Law:
    """A jaxsim distribution, a frozen SciPy one, or a CDF function in JAX or NumPy."""

    def __init__(self, dist: Any) -> None:
        owner = getattr(dist, "__self__", dist) if getattr(dist, "__name__", "") == "cdf" else dist
        self.dist = owner if isinstance(owner, Distribution) else None
        self.discrete = self.dist.is_discrete if self.dist else is_discrete(owner)
        self._cdf = getattr(dist, "cdf", dist)
        self._sf = getattr(owner, "sf", None) or getattr(owner, "ccdf", None)
        ends = getattr(owner, "support", None)  # SciPy's is a method
        self.support = (
            self.dist.support if self.dist else ends() if self._sf and callable(ends) else None
        )
        if not callable(self._cdf):
            raise TypeError(f"dist must be a distribution or a CDF function, got {dist!r}")

    def tails(self, x: Any) -> tuple[Array, Array]:
        """The mass up to x and beyond it."""
        if self.dist:
            x = self._at_full_precision(x)
            return self.dist.cdf(x), self.dist.sf(x)
        dtype = checks.default_float()
        u = self._values(self._cdf, x)
        valid = checks.require(
            (u > -1e-6) & (u < 1 + 1e-6), "dist must be a CDF, with values in [0, 1]; it gave {}", u
        )
        rest = self._values(self._sf, x) if self._sf else 1 - u
        below, above = (
            checks.mask_invalid(valid, jnp.clip(jnp.asarray(v, dtype), 0, 1)) for v in (u, rest)
        )
        return below, above

    def _values(self, function: AnyPointFunction, x: Array | np.ndarray) -> Array | np.ndarray:
        """A user's function at x, whether it is written in JAX or in NumPy."""
        given = UserFunction("dist", function)
        dtype = checks.default_float()
        if traced := probes.trace(given, dtype, x):
            return checks.to_host(traced.value(jnp.asarray(x, dtype), dtype))
        return probes.of_numpy(given, dtype).values(x)

    def _float32_is_too_coarse(self, x: np.ndarray) -> bool:
        """Whether rounding a location could show in the test, or a table would merge the data."""
        assert self.dist
        finite = x[np.isfinite(x)]
        if finite.size > 1:
            rounding = np.spacing(np.float32(abs(np.median(finite)))) / 2
            if rounding > _LOCATION_ERROR * finite.std() / np.sqrt(finite.size) > 0:
                return True
        if self.dist._checked(np.dtype(np.float64))[0]._float == np.float64:  # it is no table
            return False
        distinct = len(np.unique(x))
        return distinct - len(np.unique(x.astype(np.float32))) > _MERGED * distinct

    def _at_full_precision(self, x: Array | np.ndarray) -> Array | np.ndarray:
        """Host data as a float64 array, if x64 is on. Otherwise a float32 distribution would round them."""
        if self.discrete or isinstance(x, Array) or checks.default_float() != np.float64:
            return x
        assert self.dist
        if self.dist._float != np.float64 and self._float32_is_too_coarse(x):
            warn(
                "dist is held in float32, which cannot resolve these data; subtract an offset "
                "from both, or turn on x64 before building it",
                RuntimeWarning,
            )
        return to_device(x, np.float64)


@public_entry
@keeping_precision
def pit(x: Numbers, dist: Reference, key: Array | None = None) -> Array:
    """F(x), which is uniform on (0, 1) if and only if x follows `dist`.

    `dist` is a distribution or a CDF function. With a key, each value is drawn uniformly across
    the jump of F at x, which a discrete distribution requires.

    Args:
        x: the data.
        dist: a jaxsim distribution, a SciPy one or a CDF function.
        key: a JAX key, which a discrete distribution needs.

    Returns:
        A number in [0, 1] for each datum.

    Example:
        >>> js.diagnostics.pit([0.0, 3.0], js.Uniform(0, 4)).tolist()
        [0.0, 0.75]
    """
    x, _ = as_data(x)
    law = Law(dist)
    upper = law.tails(x)[0]
    if key is None:
        if law.discrete:
            raise ValueError("the transform of a discrete distribution is randomised, so pass key=")
        return upper
    whole = (
        law.discrete
        and not isinstance(x, Array)
        and np.all(x == np.floor(x))
        and (not law.dist or law.dist.dtype.kind == "i")
    )
    lower = law.tails(x - 1 if whole else checks.to_host(previous_value(jnp.asarray(x))))[0]
    return lower + (upper - lower) * random.uniform(key, upper.shape, upper.dtype)
