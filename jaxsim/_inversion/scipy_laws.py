"""`from_scipy`: one of SciPy's distributions as one of ours."""

from __future__ import annotations

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxsim._functions.foreign import SciPyLaw, is_discrete
from jaxsim._inversion.build import from_cdf, from_pdf, from_smooth_pdf
from jaxsim._inversion.mass import from_pmf
from jaxsim._jax.tracing import outside_any_trace
from jaxsim._laws.data.discrete import discrete
from jaxsim._laws.data.histogram import from_histogram
from jaxsim._laws.derived.affine import affine
from jaxsim._laws.named.beta import Beta
from jaxsim._laws.named.binomial import Bernoulli, Binomial
from jaxsim._laws.named.cauchy import Cauchy
from jaxsim._laws.named.exponential import Exponential
from jaxsim._laws.named.gamma import ChiSquare, Gamma
from jaxsim._laws.named.geometric import Geometric
from jaxsim._laws.named.gumbel import Gumbel
from jaxsim._laws.named.laplace import Laplace
from jaxsim._laws.named.logistic import Logistic
from jaxsim._laws.named.lognormal import LogNormal
from jaxsim._laws.named.negative_binomial import NegativeBinomial
from jaxsim._laws.named.normal import Normal
from jaxsim._laws.named.pareto import GeneralizedPareto, Pareto
from jaxsim._laws.named.poisson import Poisson
from jaxsim._laws.named.power import Power
from jaxsim._laws.named.student import StudentT
from jaxsim._laws.named.uniform import Uniform
from jaxsim._laws.named.weibull import Weibull
from jaxsim._laws.protocol.distribution import CONVERTERS, Distribution

_Function = Callable[..., NDArray[np.float64]]

# The distributions that have a twin here, from SciPy's shape parameters to its standard form.
_EQUIVALENTS: dict[str, Callable[..., Distribution]] = {
    "norm": Normal,
    "uniform": Uniform,
    "expon": Exponential,
    "weibull_min": Weibull,
    "powerlaw": Power,
    "gamma": Gamma,
    "chi2": ChiSquare,
    "beta": Beta,
    "t": StudentT,
    "gumbel_r": Gumbel,
    "laplace": Laplace,
    "logistic": Logistic,
    "cauchy": Cauchy,
    "lognorm": lambda s: LogNormal(0, s),
    "pareto": Pareto,
    "genpareto": GeneralizedPareto,
    "arcsine": lambda: Beta(0.5, 0.5),
    "bernoulli": Bernoulli,
    "binom": Binomial,
    "poisson": Poisson,
    "geom": Geometric,
    "nbinom": NegativeBinomial,
}
# The mass of a discrete distribution that is left out on each side, if it has no lowest value.
_LEFT_OUT = 1e-15
# Distributions of one bump whose densities take a millisecond or more a point.
_SLOW = ("ksone", "kstwo", "levy_stable", "studentized_range")


class _SciPyParts(NamedTuple):
    """The functions and facts that set-up needs, from either style of SciPy distribution."""

    log_height: _Function
    cdf: _Function
    ppf: _Function
    support: tuple[float, float]
    discrete: bool
    slow: bool


def _parts_of(law: object) -> _SciPyParts:
    """Read a frozen or a new-style SciPy distribution."""

    def method(*names: str) -> _Function:
        return next(getattr(law, name) for name in names if hasattr(law, name))

    lower, upper = method("support")()
    if np.ndim(lower):
        raise ValueError(
            "this SciPy distribution has arrays of parameters; convert one distribution at a time"
        )
    if not lower <= upper:
        raise ValueError("SciPy finds this distribution's parameters invalid: its support is NaN")
    whole = is_discrete(law)
    height = method("logpmf" if whole else "logpdf")
    slow = getattr(getattr(law, "dist", None), "name", None) in _SLOW
    if slow and vars(law)["dist"].name == "levy_stable" and vars(law)["args"][0] == 1:
        height = functools.partial(_unit_stable_logpdf, vars(law)["args"][1])
    return _SciPyParts(
        height, method("cdf"), method("ppf", "icdf"), (float(lower), float(upper)), whole, slow
    )


def _on_host(function: _Function) -> _Function:
    """SciPy's function in float64, quiet about the extreme points at which set-up looks."""

    def values(x: NDArray[np.float64]) -> NDArray[np.float64]:
        with warnings.catch_warnings(action="ignore"):
            return function(np.asarray(x, np.float64))

    return values


def _memoised(function: _Function) -> _Function:
    """The function, with each point's value cached."""
    known: dict[float, float] = {}

    def values(x: NDArray[np.float64]) -> NDArray[np.float64]:
        points = np.asarray(x, np.float64).ravel().tolist()
        if new := [v for v in points if v not in known]:
            known.update(zip(new, function(np.array(new)).tolist(), strict=True))
        return np.reshape([known[v] for v in points], np.shape(x))

    return values


def _unit_stable_logpdf(beta: float, x: NDArray[np.float64]) -> NDArray[np.float64]:
    """The stable density at an alpha of 1, whose tails SciPy gets wrong.

    It is the real part of the integral of exp(-itx - t - (2i beta / pi) t log t) / pi over t > 0.
    The trapezoid rule in log t is taken along a ray in the complex plane, on which exp(-itx)
    decays.
    """
    step = 1 / 32
    logs = []
    for point in x.ravel():
        angle = np.pi / 4 * np.tanh(point / 8)
        ray = np.exp(np.arange(-36, 4, step) - 1j * angle) / (1 + point * np.sin(angle))
        exponent = -ray * (1 + 2j * beta / np.pi * np.log(ray))
        # Far out, the term without that exponent would cancel, and its integral has no real part.
        terms = (
            ray * np.exp(-1j * ray * point) * (np.expm1 if abs(point) > 40 else np.exp)(exponent)
        )
        total = terms.real.sum()
        logs.append(np.log(total * step / np.pi) if total > 1e-11 * abs(terms).sum() else -np.inf)
    return np.reshape(logs, x.shape)


def _tabled(law: _SciPyParts) -> Distribution:
    """Build a table from a SciPy distribution's density, mass function or CDF."""
    lower, upper = law.support
    if law.discrete:
        if lower == -np.inf:
            lower = float(law.ppf(_LEFT_OUT))
            upper = min(upper, float(law.ppf(1 - _LEFT_OUT)))
        return from_pmf(logpmf=_on_host(law.log_height), support=(lower, upper))
    quartiles = _on_host(law.ppf)(np.array([0.25, 0.5, 0.75]))
    if law.slow:
        return from_smooth_pdf(_memoised(_on_host(law.log_height)), law.support, quartiles)
    try:
        return from_pdf(logpdf=_on_host(law.log_height), support=law.support, points=quartiles)
    except ValueError as error:  # a pole that floats cannot follow leaves the CDF sound
        try:
            return from_cdf(_on_host(law.cdf), support=law.support)
        except ValueError:
            raise error from None


def _stacked(family: Callable[..., object], shapes: list[NDArray[np.float64]]) -> Distribution:
    """A batch of tables, one for each combination of a SciPy family's shape parameters."""
    grid = np.broadcast(*shapes, 0)
    laws = [_tabled(_parts_of(family(*parameters[:-1]))) for parameters in grid]
    if not grid.shape:
        return laws[0]
    if any(_outline(a) != _outline(b) for a, b in itertools.pairwise(laws)):
        raise ValueError(
            "the tables of these SciPy distributions differ in size; convert one distribution at a time"
        )
    return jax.tree.map(lambda *v: jnp.stack(v).reshape(grid.shape + v[0].shape), *laws)


def _outline(law: Distribution) -> tuple[object, ...]:
    """What two distributions must share to be stacked: their structure and their leaves' shapes."""
    return jax.tree.structure(law), [v.shape for v in jax.tree.leaves(law)]


def _of_frozen(law: object) -> Distribution:
    """Convert a frozen SciPy distribution: to a named family if there is one, and else to a table."""
    family = vars(law)["dist"]
    given = vars(law)
    names = [name.strip() for name in (family.shapes or "").split(",") if name]
    values = {
        "loc": 0,
        "scale": 1,
        **dict(zip([*names, "loc", "scale"], given["args"], strict=False)),
        **given["kwds"],
    }
    shapes = [values[name] for name in names]
    loc = values["loc"]
    scale = values["scale"]
    if not np.all(np.asarray(scale) > 0):
        raise ValueError(f"the scale of a SciPy distribution must be positive, got {scale}")
    from scipy import stats  # slow to import, and already loaded by whoever made the distribution

    if family.name in _EQUIVALENTS and type(family) is type(getattr(stats, family.name)):
        standard = _EQUIVALENTS[family.name](*shapes)
    elif hasattr(family, "xk"):
        standard = discrete(family.pk, values=family.xk)
    elif isinstance(family, stats.rv_histogram):
        standard = from_histogram(family._hpdf[1:-1], family._hbins, density=True)
    elif family.name == "vonmises":  # its density repeats along the whole line
        standard = _stacked(stats.vonmises_line, shapes)
    elif family.name == "poisson_binom":  # its one parameter is a list
        standard = _tabled(_parts_of(family(*shapes)))
    else:
        standard = _stacked(family, shapes)
    if family.name == "levy_stable" and family.parameterization == "S1":
        alpha, beta = map(np.asarray, shapes)  # at an alpha of 1, its scale also shifts it
        loc = loc + np.where(alpha == 1, 2 / np.pi * beta * scale * np.log(scale), 0)
    unmoved = not np.ndim(loc) and not np.ndim(scale) and (loc, scale) == (0, 1)
    return standard if unmoved else affine(standard, scale, loc)


def _is_scipy(value: object) -> bool:
    modules = (kind.__module__ for kind in type(value).__mro__)
    return any(m.startswith("scipy.stats") for m in modules) and hasattr(value, "support")


def from_scipy(law: SciPyLaw) -> Distribution:
    """Convert a SciPy distribution. Wherever a distribution is needed, this is done for you.

    A distribution with a named twin becomes that twin. Any other is tabled from its density or
    mass.

    Args:
        law: a frozen distribution such as `stats.gamma(2)`, or one of the new style such as
            `stats.Normal()`.

    Returns:
        The same distribution, for use under `jit`.

    Example:
        >>> from scipy import stats
        >>> round(float(js.from_scipy(stats.skewnorm(3)).ppf(0.5)), 4)
        0.672
    """
    if not _is_scipy(law):
        raise TypeError(
            f"law must be a SciPy distribution of one variable, such as stats.norm(); got {law!r}"
        )
    if callable(freeze := getattr(law, "freeze", None)):
        if shapes := getattr(law, "shapes", None):
            raise TypeError(
                f"this SciPy distribution needs its parameters; call it with {shapes} first"
            )
        law = freeze()
    with outside_any_trace():
        return _of_frozen(law) if hasattr(law, "dist") else _tabled(_parts_of(law))


CONVERTERS.append(lambda value: from_scipy(cast(SciPyLaw, value)) if _is_scipy(value) else None)
