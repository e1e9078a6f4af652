"""The distribution that numerical inversion returns."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim import _checks as checks
from jaxsim._checks.messages import show
from jaxsim._checks.types import Numbers, Shape
from jaxsim._core import standard
from jaxsim._core.bits import Source
from jaxsim._core.refill import with_fast_path
from jaxsim._functions import probe as probes
from jaxsim._functions.backend import DEVICE
from jaxsim._functions.traced import Density
from jaxsim._inversion.curve import Curve, evaluate, interpolated
from jaxsim._inversion.mesh import nodes_of
from jaxsim._inversion.pieces import Pieces, invert_exactly, look_up
from jaxsim._jax.control import where_needed
from jaxsim._laws.protocol.distribution import Distribution, Unavailable
from jaxsim._laws.protocol.extended import log_tails
from jaxsim._laws.protocol.hooks import Traits, neg_log_prob_limit
from jaxsim._laws.protocol.solve import implicit_quantile, solve_quantile
from jaxsim._laws.protocol.tail_prob import Pair, TailProb
from jaxsim._math.counts import previous_value
from jaxsim._math.elementary import log_or_minus_inf, with_derivative_of

_ERRORS_FROM_ONE = 30
# A stretch without mass is a gap if it is over this share of the range between the quartiles.
_GAP = 1e-4


class Numerical(Distribution):
    """A distribution held as a table of its CDF. Build one with `from_pdf` or `from_cdf`.

    Attributes:
        u_error: the estimated largest `|F(ppf(u)) - u|`, beyond the rounding of x.
    """

    _static = ("_origin", "_floor", "_finite")
    _finite: tuple[bool, bool]
    u_error: Array
    _origin: str
    _floor: float
    _curve: Curve
    _pieces: Pieces
    _support: Pair
    _valid: Array
    _density: Density | None
    _log_total: Array
    _logs: Array | None = None  # in place of the density once stored: its log at the mesh's nodes

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._valid.shape

    @property
    def support(self) -> Pair:
        return self._support

    @property
    def log_normalizer(self) -> Array:
        """The log of the integral of the function that was given to `from_pdf`."""
        if self._origin == "from_cdf":
            raise Unavailable("from_cdf was given no density, so it has no log_normalizer")
        return checks.mask_invalid(self._valid, self._log_total)

    @property
    def _float(self) -> np.dtype:
        return self._curve.edges.dtype

    @property
    def _traits(self) -> Traits:
        from_cdf = self._origin == "from_cdf"

        def depths() -> Pair:  # 1 - cdf(x) has no more digits than the table's error
            depth = neg_log_prob_limit(self._floor, self._float)
            return depth, jnp.minimum(depth, -jnp.log(_ERRORS_FROM_ONE * self.u_error))

        return Traits(
            atoms=from_cdf,
            density=not from_cdf,
            cdf=True,
            bounded=self._finite,
            resolution=lambda: self._floor,
            neg_log_limits=depths if from_cdf else None,
            gaps=self._has_gap,
        )

    def sample(self, key: Array, shape: Shape | None = ()) -> Array:
        # Without the user's function, all tables share one compiled sampler.
        return Distribution.sample(self._replace(_density=None, _logs=None), key, shape)

    def _inverse(self, u: Numbers, from_above: bool) -> Array:
        return Distribution._inverse(self._replace(_density=None, _logs=None), u, from_above)

    def _checked(self, dtype: np.dtype) -> tuple[Self, Array]:
        return self, self._valid

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        if self.batch_shape:
            return super()._sample(key, shape)
        curve, pieces = lax.stop_gradient((self._curve, self._pieces))
        source = Source.create(key, shape, self._float)

        def settle(source: Source) -> Array:
            p, upper = standard.stored_tail(source)
            quick = look_up(pieces, p, upper)
            return jnp.where(jnp.isfinite(quick), quick, invert_exactly(pieces, curve, p, upper))

        x = with_fast_path(
            source,
            lambda: look_up(pieces, *standard.tail(source)),
            lambda x: ~jnp.isfinite(x),
            settle,
        )
        return implicit_quantile(self, jnp.zeros_like(x), x)

    def _search(self, level: TailProb) -> Array:
        """The quantile, with no derivative: from the fast pieces, or where those do not hold from the CDF."""
        p = level.p.astype(self._float)
        x = look_up(self._pieces, p, level.upper)
        return where_needed(
            ~jnp.isfinite(x), lambda: invert_exactly(self._pieces, self._curve, p, level.upper), x
        )

    def _quantile(self, level: TailProb) -> Array:
        return solve_quantile(self, level, Numerical._search)

    def _inside(self, x: Array) -> tuple[Array, Array, Array]:
        below, above, safe = super()._inside(x)
        on_end = below & (x == self._support[0]) & jnp.isfinite(x)  # which may hold an atom
        return below & ~on_end, above, jnp.where(on_end, x, safe)

    def _tails(self, x: Array) -> Pair:
        return evaluate(DEVICE, self._curve, x)[:2]

    def _log_tails_before(self, x: Array) -> Pair:
        return log_tails(self, previous_value(x))

    def _log_prob(self, x: Array) -> Array:
        if self._origin == "from_cdf":
            raise Unavailable(
                "from_cdf gives no log_prob, since a CDF may have jumps; pass the density to "
                "from_pdf, or the mass function to from_pmf"
            )
        if self._density is None or self.batch_shape:
            tabled = log_or_minus_inf(evaluate(DEVICE, self._curve, x)[2])
            return (
                tabled if self._logs is None else interpolated(self._curve, self._logs, x, tabled)
            )
        plain = lax.stop_gradient(self._density.log(x, self._float) - self._log_total)
        # Where the log is not finite its derivative is taken elsewhere, so that none is NaN.
        some = jnp.isfinite(plain)
        moved = self._density.log(jnp.where(some, x, self._typical), self._float) - self._log_total
        value = with_derivative_of(plain, jnp.where(some, moved, 0))
        return jnp.where(jnp.isnan(plain), -np.inf, value)  # set-up found no mass at any NaN

    @property
    def _typical(self) -> Array:
        """A point with mass."""
        edges, marks = lax.stop_gradient((self._curve.edges, self._curve.marks))
        most = jnp.diff(marks[: edges.size]).argmax()
        return edges[most] / 2 + edges[most + 1] / 2

    def _has_gap(self) -> Array:
        """Whether there is a stretch with no mass inside the support, at which the quantile jumps."""
        below, above = jnp.split(self._curve.marks, 2, axis=-1)
        empty = (
            (jnp.diff(below) == 0)
            & (jnp.diff(above) == 0)
            & (jnp.diff(self._curve.edges) > _GAP * jnp.ptp(self._quartiles(), axis=0)[..., None])
        )
        return (
            empty
            & (below[..., 1:] > self.u_error[..., None])
            & (-above[..., 1:] > self.u_error[..., None])
        ).any()

    def _quartiles(self) -> Array:
        """The lower and upper quartiles, with no derivative."""
        p = jnp.full((2, *self.batch_shape), 0.25, self._float)
        return lax.stop_gradient(self)._search(
            TailProb.of(p, lax.broadcasted_iota(np.int32, p.shape, 0) > 0)
        )

    def __repr__(self) -> str:
        lower, upper = map(show, self._support)
        return f"{self._origin}(support=({lower}, {upper}), u_error={show(self.u_error)})"

    def _to_store(self) -> Self:
        """Replace the user's function by its log density at the mesh's nodes."""
        if self._density is None or self.batch_shape:
            return self._replace(_density=None)
        probe = probes.of_density(self._density, self._float)
        with np.errstate(all="ignore"):
            logs = probe.logs(nodes_of(probe, checks.to_host(self._curve.edges))) - np.asarray(
                self._log_total
            )
        return self._replace(
            _density=None, _logs=jnp.asarray(np.where(logs < np.inf, logs, -np.inf))
        )
