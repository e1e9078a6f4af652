"""The sums, products and powers of named distributions that are named distributions again."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._jax.tracing import numpy_promotion
from jaxsim._laws.derived.affine import Affine
from jaxsim._laws.named.binomial import Binomial
from jaxsim._laws.named.cauchy import Cauchy
from jaxsim._laws.named.exponential import Exponential
from jaxsim._laws.named.gamma import ChiSquare, Gamma
from jaxsim._laws.named.lognormal import LogNormal
from jaxsim._laws.named.negative_binomial import NegativeBinomial
from jaxsim._laws.named.normal import Normal
from jaxsim._laws.named.poisson import Poisson
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.hooks import widest_float

D = TypeVar("D", bound=Distribution)

_LARGEST_COUNT = 2**31 - 1


def _values(law: Distribution, *names: str) -> list[Array]:
    """Parameters: in NumPy's float64 if they are concrete, and else NaN where they are invalid.

    Otherwise a valid sum could hide an invalid term.
    """
    values = [getattr(law, name) for name in names]
    if not checks.is_traced(law):
        return [np.asarray(v, np.float64) for v in values]  # type: ignore[misc]
    valid = law._checked(checks.working_dtype(law._float))[1]
    return [checks.mask_invalid(valid, v) for v in values]


def _built(family: type[D], like: list[Distribution], **parameters: Array) -> D:
    """A member of a family, with the float dtype of its parts."""
    dtype = widest_float(like)
    whole = {"n"} if family is Binomial else set()
    return family(**{k: v if k in whole else v.astype(dtype) for k, v in parameters.items()})


def _hypot(a: Array, b: Array) -> Array:
    return (jnp if checks.is_traced((a, b)) else np).hypot(a, b)


def _plain(law: Distribution) -> Distribution:
    """An affine function of a normal or Cauchy variable as one of that family, and else the same."""
    if isinstance(law, Affine) and type(law._base) in (Normal, Cauchy):
        loc, scale = _values(law._base, "loc", "scale")
        factor, shift = _values(law, "_factor", "_shift")
        return _built(type(law._base), [law], loc=factor * loc + shift, scale=abs(factor) * scale)
    return law


def _shape_and_scale(law: Distribution) -> tuple[Array, Array] | None:
    """Those of a gamma, exponential or chi-square distribution, and else None."""
    if isinstance(law, ChiSquare):
        return _values(law, "df")[0] / 2, np.float64(2)  # type: ignore[return-value]
    if not isinstance(law, Gamma | Exponential):
        return None
    name = "scale" if "scale" in vars(law) else "rate"
    (scale,) = _values(law, name)
    shape = _values(law, "concentration")[0] if isinstance(law, Gamma) else 1 + 0 * scale
    return shape, scale if name == "scale" else 1 / scale


def _same(a: Array, b: Array) -> bool:
    """Whether two parameters are known to be equal, and the first has the shape of both."""
    if checks.is_traced((a, b)):
        return False
    equal = np.asarray(a) == np.asarray(b)
    return equal.shape == np.shape(a) and bool(equal.all())


def _trials(law: Binomial | NegativeBinomial, n: Array) -> Distribution | None:
    """The same trials, with another n."""
    if isinstance(law, NegativeBinomial):
        return law._replace(n=jnp.asarray(n, law.n.dtype))
    if checks.is_traced(n) or np.any(n > _LARGEST_COUNT):
        return None
    return Binomial(n.astype(np.int64), law.p)._replace(_p_rounding=law._p_rounding)


def of_sum(x: Distribution, y: Distribution) -> Distribution | None:
    """X + Y, or None if it has no closed form."""
    with numpy_promotion():
        both = x, y = [_plain(x), _plain(y)]
        if type(x) is type(y) and type(x) in (Normal, Cauchy):
            (a, s), (b, t) = (_values(d, "loc", "scale") for d in both)
            return _built(
                type(x), both, loc=a + b, scale=_hypot(s, t) if type(x) is Normal else s + t
            )
        if isinstance(x, Poisson) and isinstance(y, Poisson):
            return _built(Poisson, both, lam=_values(x, "lam")[0] + _values(y, "lam")[0])
        if isinstance(x, ChiSquare) and isinstance(y, ChiSquare):
            return _built(ChiSquare, both, df=_values(x, "df")[0] + _values(y, "df")[0])
        first, second = map(_shape_and_scale, both)
        if first and second and _same(first[1], second[1]):
            return _built(Gamma, both, concentration=first[0] + second[0], scale=first[1])
        for family in Binomial, NegativeBinomial:
            if isinstance(x, family) and isinstance(y, family):
                same = _same(x.p, y.p) and _same(x._p_rounding, y._p_rounding)
                return _trials(x, _values(x, "n")[0] + _values(y, "n")[0]) if same else None
        return None


def of_copies(law: Distribution, n: int) -> Distribution | None:
    """The sum of n independent copies, or None if it has no closed form."""
    with numpy_promotion():
        law = _plain(law)
        if type(law) in (Normal, Cauchy):
            loc, scale = _values(law, "loc", "scale")
            return _built(
                type(law),
                [law],
                loc=n * loc,
                scale=scale * n ** (0.5 if type(law) is Normal else 1),
            )
        if isinstance(law, Poisson):
            return _built(Poisson, [law], lam=n * _values(law, "lam")[0])
        if isinstance(law, ChiSquare):
            return _built(ChiSquare, [law], df=n * _values(law, "df")[0])
        if gamma := _shape_and_scale(law):
            return _built(Gamma, [law], concentration=n * gamma[0], scale=gamma[1])
        if isinstance(law, Binomial) and not checks.is_traced(law.n):
            return _trials(law, n * np.asarray(law.n, np.float64))  # type: ignore[arg-type]
        return _trials(law, n * _values(law, "n")[0]) if isinstance(law, NegativeBinomial) else None


def of_product(x: Distribution, y: Distribution) -> Distribution | None:
    """X * Y, or None if it has no closed form."""
    if not (isinstance(x, LogNormal) and isinstance(y, LogNormal)):
        return None
    with numpy_promotion():
        (a, s), (b, t) = (_values(d, "loc", "scale") for d in (x, y))
        return _built(LogNormal, [x, y], loc=a + b, scale=_hypot(s, t))


def of_power(law: Distribution, exponent: Array) -> Distribution | None:
    """X ** k, or None if it has no closed form."""
    if not isinstance(law, LogNormal):
        return None
    with numpy_promotion():
        loc, scale = _values(law, "loc", "scale")
        return _built(LogNormal, [law], loc=exponent * loc, scale=abs(exponent) * scale)
