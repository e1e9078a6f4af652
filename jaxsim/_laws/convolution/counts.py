"""The number of terms in a sum, as a probability generating function P(w) = E[w**N]."""

from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxsim._functions.backend import Backend
from jaxsim._jax.pytree import Pytree
from jaxsim._laws.convolution.table import CdfTable, in_rows, sum_over
from jaxsim._laws.protocol.tail_prob import Pair

# A tabled count's polynomial is evaluated this many coefficients at a time.
_BLOCK = 64
# A Chernoff bound leaves out a probability of exp(-this).
_NEG_LOG_TAIL = 35.0
# The tilting parameters at which it is tried, in units of 1 / the size of the largest term.
TILTS = np.outer([-1, 1], np.geomspace(1e-7, 200, 28))


def _log(ops: Backend, w: Array) -> Array:
    """A log that is finite at 0, so that a power of w has the right derivative there."""
    return ops.xp.log(w + float(np.finfo(w.dtype).tiny) ** (1 / 3))


class Count(Pytree):
    """The base of the counts."""

    is_fixed: ClassVar[bool] = False

    def derivative(self, ops: Backend, w: Array, order: int) -> Pair:
        """A derivative of P at real or complex w, as c and e in c exp(e), which cannot overflow."""
        raise NotImplementedError

    def pgf(self, ops: Backend, w: Array, order: int = 0) -> Array:
        """P(w), or a derivative."""
        factor, exponent = self.derivative(ops, w, order)
        return factor * ops.xp.exp(exponent)

    def log_pgf(self, ops: Backend, w: Array, order: int = 0) -> Array:
        """Its log, at real w. It is NaN where the series diverges."""
        factor, exponent = self.derivative(ops, w, order)
        return ops.xp.log(factor) + exponent

    def mean(self, ops: Backend) -> Array:
        return self.pgf(ops, ops.xp.ones(1), 1)[0]

    def left_out(self, ops: Backend) -> Array | float:
        """The probability of the counts that it does not hold."""
        return 0.0


class Once(Count):
    """Exactly one term: P(w) = w."""

    is_fixed = True

    def derivative(self, ops: Backend, w: Array, order: int) -> Pair:
        return self.pgf(ops, w, order), ops.xp.zeros_like(w)

    def pgf(self, ops: Backend, w: Array, order: int = 0) -> Array:
        return ops.xp.full_like(w, order == 1) if order else w


class PoissonCount(Count):
    """P(w) = exp(lam (w - 1))."""

    lam: Array

    def derivative(self, ops: Backend, w: Array, order: int) -> Pair:
        return self.lam**order, self.lam * (w - 1)


def _power_derivative(ops: Backend, b: Array | float, n: Array, w: Array, order: int) -> Pair:
    """`Count.derivative` of (1 + b (w - 1))**n, where n is a whole number or is negative."""
    factor = b**order * ops.xp.ones_like(n)
    for i in range(order):
        factor = factor * (n - i)
    power = ops.xp.where(n < 0, n - order, ops.xp.maximum(n - order, 0))
    return factor, power * _log(ops, (1 - b) + b * w)


class Fixed(Count):
    """Exactly n terms: P(w) = w**n."""

    is_fixed = True
    n: Array

    def derivative(self, ops: Backend, w: Array, order: int) -> Pair:
        return _power_derivative(ops, 1.0, self.n, w, order)


class BinomialCount(Count):
    """P(w) = (q + p w)**n. Both p and q = 1 - p are given, since each has been rounded."""

    p: Array
    q: Array
    n: Array

    def derivative(self, ops: Backend, w: Array, order: int) -> Pair:
        return _power_derivative(ops, self.p / (self.p + self.q), self.n, w, order)


class NegativeBinomialCount(BinomialCount):
    """P(w) = (p / (1 - q w))**n."""

    def derivative(self, ops: Backend, w: Array, order: int) -> Pair:
        return _power_derivative(ops, -self.q / self.p, -self.n, w, order)


class TabulatedCount(Count):
    """Any count, from the masses of consecutive values."""

    first: Array
    masses: Array
    missing: Array

    def derivative(self, ops: Backend, w: Array, order: int) -> Pair:
        xp = ops.xp
        masses = self.masses / self.masses.sum()
        counts = self.first + xp.arange(len(masses))
        for i in range(order):
            masses = masses * (counts - i)
        # P's derivative is the sum of masses * w**(counts - order). Those with a negative power are 0.
        lowest = xp.maximum(self.first - order, 0)
        masses = xp.roll(masses, (self.first - order - lowest).astype(np.int32))
        blocks = in_rows(ops, masses, _BLOCK)
        width = blocks.shape[1]
        log_w = _log(ops, w)
        powers = xp.exp(log_w[..., None] * xp.arange(width))
        # For w above 1 the largest power is taken out, so that the sum cannot overflow.
        top = xp.where(ops.detach(masses) > 0, xp.arange(len(masses)), 0).max()
        scale = ops.detach(xp.maximum(log_w.real, 0)) * top

        def block(row: Pair) -> Array:
            return xp.exp(row[0] * log_w - scale) * (powers * row[1]).sum(-1)

        rows = xp.arange(len(blocks)) * width, blocks
        total = sum_over(ops, block, rows, lambda row: row[1] != 0, xp.zeros_like(log_w))
        return total, lowest * log_w + scale

    def left_out(self, ops: Backend) -> Array:
        return self.missing


class Term(NamedTuple):
    """The sum of `number` independent draws from a table."""

    number: Count
    table: CdfTable


def moment_generating(ops: Backend, x: Array, masses: Array, unit: Array) -> Array:
    """The sum of masses * exp(s x / unit): at s = 0, and then at each of `TILTS`."""
    slopes = np.append(0, TILTS).astype(x.dtype)
    scaled = ops.xp.where(masses > 0, x / unit, 0).ravel()
    return (ops.xp.exp(slopes[:, None] * scaled) * ops.xp.maximum(masses, 0).ravel()).sum(-1)


def chernoff_window(ops: Backend, cumulants: Array, unit: Array) -> Pair:
    """The interval outside which a sum has no mass to speak of, by Chernoff's bound.

    `cumulants` is its cumulant generating function at `TILTS`, flattened.
    """
    xp = ops.xp
    cumulants = xp.where(xp.isfinite(cumulants), cumulants, np.inf).reshape(TILTS.shape)
    reach = ((cumulants + _NEG_LOG_TAIL) / abs(TILTS)).min(-1) * unit
    return -reach[0], reach[1]
