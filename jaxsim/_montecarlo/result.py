"""What an estimate returns."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxsim._checks.messages import show
from jaxsim._checks.types import PyTree
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.stored import reduce_record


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

    def __reduce__(self) -> tuple[object, ...]:
        return reduce_record(self)


class Mean(Pytree):
    """A mean with its error. Each field has the structure of the function's value.

    Attributes:
        mean: the estimate.
        stderr: its standard error.
        n: the number of values of the function.
    """

    _static: ClassVar[tuple[str, ...]] = ("n", "_freedom")
    mean: PyTree
    stderr: PyTree
    n: int
    _freedom: int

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
        if not 0 < level < 1:
            raise ValueError(f"level must be in (0, 1), got {level}")
        t = float(special.stdtrit(max(self._freedom, 1), (1 + level) / 2))

        def end(mean: Any, stderr: Any, sign: int) -> Any:
            # After very many draws, the rounding of the mean can exceed its sampling error.
            return mean + sign * (t * stderr + abs(mean) * float(jnp.finfo(mean.dtype).eps))

        lower, upper = (
            jax.tree.map(lambda m, s, sign=sign: end(m, s, sign), self.mean, self.stderr)
            for sign in (-1, 1)
        )
        return lower, upper

    def __float__(self) -> float:
        return float(self.mean)

    def __repr__(self) -> str:
        mean, stderr = (
            str(jax.tree.map(show, v)).replace("'", "") for v in (self.mean, self.stderr)
        )
        return f"{type(self).__name__}(mean={mean}, stderr={stderr}, n={self.n})"


class Estimate(Mean):
    """The result of `estimate`: a `Mean`, with more about the values.

    Attributes:
        variance: of one value of the function.
        nonfinite: how many values were NaN or infinite. If any were, so is the mean.
        histogram: a `Histogram` if `bins` was given, else None.
        trace: the running mean along a first axis, after each of `trace_n` values.

    Counts are int32 for n below 2**31. Above that they are int64, on the host unless x64 is on,
    or floats under a trace without x64.
    """

    _static = (*Mean._static, "_trace_n")
    variance: PyTree
    nonfinite: PyTree
    histogram: Histogram | None
    trace: PyTree
    _trace_n: tuple[int, ...]

    @property
    def trace_n(self) -> np.ndarray:
        """How many values each entry of `trace` has seen."""
        return np.array(self._trace_n)
