"""What an estimate returns."""

from __future__ import annotations

import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxsim._checks.messages import show
from jaxsim._checks.types import PyTree
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.serialization import storable
from jaxsim._jax.tiered import tiered

# Values that never varied: all 0, all True, or all some other number. Stored results hold these.
NEVER = 1
ALWAYS = -1
CONSTANT = 2


@storable
class Histogram(NamedTuple):
    """Counts along a last axis, as NumPy's: a bin holds its left edge, and the last its right.

    Attributes:
        counts: the values in each bin.
        edges: the bins' edges.
        below: the values under the first edge.
        above: the values over the last.
    """

    counts: PyTree
    edges: PyTree
    below: PyTree
    above: PyTree


@storable
class Quantiles(NamedTuple):
    """Quantiles of a function's values. All but `levels` have its structure, with levels first.

    Attributes:
        levels: the probabilities that were asked for.
        value: the quantile at each: the value at risk.
        stderr: its standard error.
        tail_mean: the mean of the top 1 - level of the values: the expected shortfall.
        tail_stderr: its standard error.
    """

    levels: Array
    value: PyTree
    stderr: PyTree
    tail_mean: PyTree
    tail_stderr: PyTree


def check_level(level: float) -> None:
    """Raise unless a confidence level is in (0, 1)."""
    if not 0 < level < 1:
        raise ValueError(f"level must be in (0, 1), got {level}")


@functools.partial(tiered, repeatable=True)
def _ends(mean: PyTree, stderr: PyTree, t: float) -> tuple[PyTree, PyTree]:
    """The interval mean ± t stderr, widened by the mean's rounding."""

    def half_width(mean: Array, stderr: Array) -> Array:
        # After very many draws, the rounding of the mean can exceed its sampling error.
        return t * stderr + abs(mean) * float(jnp.finfo(mean.dtype).eps)

    half = jax.tree.map(half_width, mean, stderr)
    return jax.tree.map(jnp.subtract, mean, half), jax.tree.map(jnp.add, mean, half)


@functools.partial(tiered, repeatable=True)
def _allowing_for_unseen(
    lower: PyTree, upper: PyTree, silent: PyTree, log_risk: float, n: float | Array
) -> tuple[PyTree, PyTree]:
    """The interval, widened by the rule of three where the values never varied."""
    unseen = -jnp.expm1(log_risk / jnp.asarray(n, float))

    def widened(sign: int, end: Array, kind: Array) -> Array:
        share = unseen.astype(end.dtype)
        end = jnp.where(kind == CONSTANT, end + sign * share * abs(end), end)
        if sign < 0:
            return jnp.where(kind == ALWAYS, 1 - share, end)
        return jnp.where(kind == NEVER, share, end)

    return (
        jax.tree.map(functools.partial(widened, -1), lower, silent),
        jax.tree.map(functools.partial(widened, 1), upper, silent),
    )


def _show(tree: PyTree) -> str:
    return str(jax.tree.map(show, tree)).replace("'", "")


class Mean(Pytree):
    """A mean with its error. Each field has the structure of the function's value.

    Attributes:
        mean: the estimate.
        stderr: its standard error.
        n: the number of values of the function.
        variance_removed: the share of the estimate's variance that `control` removed, or None.
        controls_agree: whether the draws agree with the controls' stated means, or None.
    """

    _static: ClassVar[tuple[str, ...]] = ("n", "_freedom")
    mean: PyTree
    stderr: PyTree
    n: int
    _freedom: int
    variance_removed: PyTree = None
    controls_agree: Array | None = None

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The lower and upper ends of a Student t confidence interval.

        Args:
            level: the share of such intervals that cover the truth.

        Returns:
            The two ends, each in the structure of the mean.

        Example:
            >>> low, high = js.estimate(random.key(0), abs, [js.Uniform()], 10**4).interval(0.999)
            >>> bool(low < 0.5 < high)
            True
        """
        check_level(level)
        t = float(special.stdtrit(max(self._freedom, 1), (1 + level) / 2))
        return self._widened(*_ends(self.mean, self.stderr, t), level)

    def _widened(self, lower: PyTree, upper: PyTree, level: float) -> tuple[PyTree, PyTree]:
        """A hook by which a subclass may widen the interval."""
        return lower, upper

    def __float__(self) -> float:
        return float(self.mean)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._shown())})"

    def _shown(self) -> list[str]:
        return [f"mean={_show(self.mean)}", f"stderr={_show(self.stderr)}", f"n={self.n}"]


class Estimate(Mean):
    """The result of `estimate`: a `Mean`, with more about the values.

    Attributes:
        variance: of one value of the function.
        nonfinite: how many values were NaN or infinite. If any were, so is the mean.
        histogram: a `Histogram` if `bins` was given, else None.
        trace: the running mean along a first axis, after each of `trace_n` values.
        quantiles: a `Quantiles` if they were asked for, else None.
        converged: whether `rtol` or `atol` was met. It is None if neither was given.

    Counts are int32 for n below 2**31. Above that they are int64, on the host unless x64 is on,
    or floats under a trace without x64.
    """

    _static = (*Mean._static, "_trace_n")
    variance: PyTree
    nonfinite: PyTree
    histogram: Histogram | None
    trace: PyTree
    _trace_n: tuple[int, ...]
    quantiles: Quantiles | None = None
    converged: Array | None = None
    _made: Array | None = None  # n, where under a trace a tolerance decides it
    _silent: PyTree = None  # NEVER, ALWAYS or CONSTANT where the values did not vary, and else 0

    @property  # type: ignore[misc]
    def n(self) -> int | Array:  # type: ignore[override]
        """The number of values of the function."""
        return vars(self)["n"] if self._made is None else self._made

    def _widened(self, lower: PyTree, upper: PyTree, level: float) -> tuple[PyTree, PyTree]:
        """An event that never happened may still have any probability up to about 3 / n."""
        if self._silent is None:
            return lower, upper
        n = float(self.n) if self._made is None else self._made
        return _allowing_for_unseen(lower, upper, self._silent, math.log1p(-level), n)

    def _shown(self) -> list[str]:
        if not (found := self.quantiles):
            return super()._shown()
        return [
            *super()._shown(),
            f"levels={_show(found.levels)}",
            f"quantiles={_show(found.value)}",
        ]

    @property
    def trace_n(self) -> np.ndarray:
        """How many values each entry of `trace` has seen."""
        return np.array(self._trace_n)


class Sensitivity(Pytree):
    """The result of `sensitivity`.

    Attributes:
        value: the mean of the function, as a `Mean`.
        gradient: a `Mean` with the structure of the parameters. In each parameter's place is the
            structure of the function's value, with the value's axes ahead of the parameter's.
        consistent: whether a central difference agrees with the gradient.
        heavy_tailed: whether the gradient's terms look to have no variance, so that its error
            cannot be trusted. Both are None if the gradient was not checked.
    """

    value: Mean
    gradient: Mean
    consistent: Array | None = None
    heavy_tailed: Array | None = None

    def __repr__(self) -> str:
        return f"Sensitivity(value={self.value!r}, gradient={self.gradient!r})"
