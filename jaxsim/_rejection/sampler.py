"""The accept/reject sampler, which checks every candidate against its envelope."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsim import _checks as checks
from jaxsim._checks.messages import show
from jaxsim._checks.types import Shape
from jaxsim._core import variates
from jaxsim._core.bits import Source
from jaxsim._core.blocks import in_blocks
from jaxsim._core.padding import in_whole_rows
from jaxsim._core.refill import refill
from jaxsim._core.sharding import sharded
from jaxsim._core.words import U32
from jaxsim._functions.traced import Density
from jaxsim._jax.checkify_reports import report_to_checkify
from jaxsim._jax.control import where_needed
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.pytree import Pytree
from jaxsim._jax.serialization import storable
from jaxsim._jax.tracing import when_differentiated
from jaxsim._math.elementary import by_precision
from jaxsim._rejection.proposals import Box, Candidate, Candidates

# A slot's record packs its last attempt and one of these outcomes as 4 * attempt + outcome. It is
# -1 while the slot is still open.
_ACCEPTED, _ABOVE, _INVALID, _EXHAUSTED = range(4)
MOST_TRIALS = 2**28
# Up to this many trials, with room for a last burst, a record fits in a float32 NaN.
_PACKED_TRIALS = 2**20 - 2**10
# A squeeze spares the density only if every slot passes it, which is likely only for a few.
_SQUEEZE_UP_TO = 64

_ABOVE_TEXT = "the density is above its bound at x = {}, by the ratio {}; "
_INVALID_TEXT = (
    "the density is NaN or negative at x = {}, where the function returned {}; return 0 (or -inf "
    "in logs) outside the support, or pass support="
)
_UNSOUND_TEXT = "the density is NaN, negative or above its bound; a smaller call will say where"
_EXHAUSTED_TEXT = (
    "{} draws ran out of trials (max_trials), with {} accepted; check that the proposal covers "
    "the density's mass, then tighten the bound or raise max_trials"
)


@storable
class RejectionInfo(NamedTuple):
    """What happened in one call of `Rejection.sample_with_info`.

    Attributes:
        trials: how many each draw took, or `max_trials` if it was not filled.
        acceptance_rate: the share of all trials that were accepted.
        bound_violations: how many draws met a density above its bound.
        exhausted: how many ran out of trials.
        invalid: how many met a NaN or negative density.
    """

    trials: Array
    acceptance_rate: Array
    bound_violations: Array
    exhausted: Array
    invalid: Array


class _Fault(NamedTuple):
    """The first candidate that was invalid or above the bound."""

    point: Array
    value: Array
    log_height: Array
    ratio: Array


class Rejection(Pytree):
    """Exact draws from a density under an envelope. See `rejection` and `adaptive_rejection`.

    Attributes:
        log_bound: the log of the factor that lifts the proposal over the density.
        max_trials: the cap on trials for one draw.
    """

    _static = ("max_trials",)
    log_bound: Array
    max_trials: int
    _density: Density
    _proposal: Candidates
    _support: tuple[Array, Array] | None

    def __init__(
        self,
        density: Density,
        proposal: Candidates,
        support: Any,
        log_bound: Array,
        max_trials: int,
    ) -> None:
        max_trials = checks.as_count("max_trials", max_trials, 1, MOST_TRIALS)
        self._set(_density=density, _proposal=proposal, _support=support)
        self._set(log_bound=log_bound, max_trials=max_trials)

    @public_entry
    def sample(self, key: Array, shape: Shape | None = ()) -> Array:
        """Independent draws.

        Called eagerly, it raises `ValueError` if the density was seen above its bound, NaN or
        negative, or if a draw ran out of trials. Under a trace the first two mark every draw,
        since the whole distribution is in doubt, and the last marks the draws that were not filled.

        Args:
            key: a JAX key.
            shape: how many points to draw.

        Returns:
            An array of shape `shape` + the shape of one point.

        Example:
            >>> r = js.rejection(lambda x: x, support=(0, 1), bound=1)
            >>> r.sample(random.key(0), 3).shape
            (3,)
        """
        key = checks.as_key(key)
        draws, _, _, complete = self._run(key, shape, count_trials=False)
        if checks.is_traced(complete) or complete:
            return draws
        return self.sample_with_info(key, shape)[0]  # which raises with the cause

    @public_entry
    def sample_with_info(self, key: Array, shape: Shape | None = ()) -> tuple[Array, RejectionInfo]:
        """The draws of `sample`, and a `RejectionInfo`.

        Args:
            key: a JAX key.
            shape: how many points to draw.

        Returns:
            The draws, and what happened in making them.

        Example:
            >>> r = js.rejection(lambda x: x, support=(0, 1), bound=1)
            >>> x, info = r.sample_with_info(random.key(0), 10**4)
            >>> round(float(info.acceptance_rate), 1)
            0.5
        """
        key = checks.as_key(key)
        draws, info, records, _ = self._run(key, shape, count_trials=True)
        if not checks.is_traced(info):
            self._raise_for(info, key, records)
        return draws, info

    def _run(self, key: Array, shape: Shape | None, count_trials: bool) -> Any:
        """Check the arguments, and call `_sample`."""
        shape = checks.as_shape(shape)
        checks.refuse_oversize(shape + self._proposal.point.shape, (self, key))
        if self.log_bound.ndim:
            raise ValueError("this sampler holds a batch; draw from it inside jax.vmap")
        return _sample(when_differentiated(_refuse_derivative, self), key, shape, count_trials)

    def _raise_for(self, info: RejectionInfo, key: Array, records: Array) -> None:
        """Raise a `ValueError` that describes the first kind of failure in `info`, if there is one."""
        invalid, above, exhausted = jax.device_get(
            (info.invalid, info.bound_violations, info.exhausted)
        )
        if (invalid or above) and records.size > checks.MAX_DRAWS:
            raise ValueError(_UNSOUND_TEXT)
        if invalid or above:
            fault = self._fault(key, records, _INVALID if invalid else _ABOVE)
            if not invalid:
                raise ValueError(
                    _ABOVE_TEXT.format(show(fault.point), show(fault.ratio)) + self._proposal.remedy
                )
            if np.isnan(np.asarray(fault.log_height)):
                raise ValueError(f"the proposal's log_prob is NaN at its draw {show(fault.point)}")
            raise ValueError(_INVALID_TEXT.format(show(fault.point), show(fault.value)))
        if exhausted:
            text = _EXHAUSTED_TEXT.format(exhausted, records.size - exhausted)
            raise ValueError(f"{text}. The acceptance rate was {float(info.acceptance_rate):.3g}")

    def _log_density(self, x: Array) -> Array:
        """The target's log density, which is -inf outside the support."""
        value = self._density.log(x, self.log_bound.dtype)
        if self._support is None:
            return value
        lower, upper = (jnp.broadcast_to(end, x.shape) for end in self._support)
        inside = (x.astype(lower.dtype) >= lower) & (x.astype(upper.dtype) <= upper)
        return jnp.where(inside.all(axis=range(value.ndim, x.ndim)), value, -np.inf)

    def _acceptance_ratio(self, candidate: Candidate) -> tuple[Array, Array]:
        """The acceptance probability f / (c g), and how far rounding may have raised it."""
        dtype = self.log_bound.dtype
        rounding = max(32 * float(np.finfo(dtype).eps), 1e-13)
        if isinstance(self._proposal, Box) and not self._density.in_logs:  # no logs are needed
            f = self._density.value(candidate.point, dtype)
            ratio = jnp.where(f < 0, np.nan, f * jnp.exp(-self.log_bound))
            return ratio, rounding * (1 + 2 * abs(self.log_bound))
        log_f = self._log_density(candidate.point)
        log_g = candidate.log_height.astype(dtype)
        sizes = 1 + jnp.minimum(abs(log_f) + abs(log_g) + abs(self.log_bound), 1e4)
        # Rounding can put a candidate on a pole that both densities share, or where both vanish.
        both = jnp.isinf(log_g) & (log_f == log_g)
        return jnp.where(both, 0, jnp.exp(log_f - log_g - self.log_bound)), rounding * sizes

    def _trial(self, source: Source) -> tuple[Array, Array]:
        """One accept/reject trial: the candidate, and its record, which is -1 for a rejection."""
        candidate = self._proposal.propose(source)
        u = variates.uniform(candidate.spare, source.dtype)
        if candidate.squeeze is None or source.size > _SQUEEZE_UP_TO:
            ratio, slack = self._acceptance_ratio(candidate)
        else:
            sure = candidate.squeeze, jnp.zeros_like(u)
            ratio, slack = where_needed(
                u > candidate.squeeze, lambda: self._acceptance_ratio(candidate), sure
            )
        accept = u <= ratio
        outcome = jnp.where(accept, _ACCEPTED, _EXHAUSTED)
        outcome = jnp.where(ratio > 1 + slack, _ABOVE, outcome)
        outcome = jnp.where(jnp.isnan(ratio), _INVALID, outcome)
        attempt = source.attempt.astype(np.int32)
        closed = (outcome != _EXHAUSTED) | (attempt >= self.max_trials - 1)
        return candidate.point, jnp.where(closed, 4 * attempt + outcome, -1).astype(np.int32)

    def _fault(self, key: Array, records: Array, outcome: int) -> _Fault:
        """Regenerate the first candidate that had this outcome, for an error message."""
        slot = jnp.argmax((records.ravel() & 3) == outcome)
        # A lone draw has bits of another kind.
        source = Source.create(key, (min(records.size, 2),), self.log_bound.dtype)
        candidate = self._proposal.propose(
            source.at(slot.astype(U32), (records.ravel()[slot] >> 2).astype(U32))
        )
        value = self._density.value(candidate.point, source.dtype)
        return _Fault(
            candidate.point, value, candidate.log_height, self._acceptance_ratio(candidate)[0]
        )

    def __repr__(self) -> str:
        return f"Rejection(log_bound={show(self.log_bound)}, max_trials={self.max_trials})"


def _refuse_derivative() -> NoReturn:
    raise TypeError(
        "draws by rejection have no derivative in the density's parameters; use from_pdf, whose "
        "draws do, or wrap the parameters in jax.lax.stop_gradient"
    )


def _fill(sampler: Rejection, source: Source, count_trials: bool) -> tuple[Array, Array]:
    """The points and records of all slots. The loop can keep only one number a slot."""

    def run(trial: Callable[[Source], Array], dtype: DTypeLike) -> Array:
        initial = jnp.full(source.shape, -1, dtype)
        return refill(
            trial,
            source,
            initial=initial,
            is_open=lambda kept: kept == -1,
            max_attempts=sampler.max_trials,
            low_acceptance=True,
        )

    point = sampler._proposal.point
    if (
        count_trials
        or point.shape
        or point.dtype != source.dtype
        or sampler.max_trials > _PACKED_TRIALS
    ):
        # Keep the records, and make the accepted candidates again.
        records = run(lambda source: sampler._trial(source)[1], np.int32)
        return sampler._proposal.propose(
            source.at(source.index, (records >> 2).astype(U32))
        ).point, records

    # Keep the bits of an accepted point, or else a NaN with the record in its spare bits.
    whole = by_precision(point, np.int32, np.int64)
    nan = np.array(np.nan, point.dtype).view(whole)

    def trial(source: Source) -> Array:
        x, record = sampler._trial(source)
        return jnp.where(
            record & 3 == _ACCEPTED, lax.bitcast_convert_type(x, whole), record.astype(whole) | nan
        )

    kept = run(trial, whole)
    x = lax.bitcast_convert_type(kept, point.dtype)
    return x, jnp.where(jnp.isnan(x), jnp.where(kept < 0, -1, kept - nan), _ACCEPTED).astype(
        np.int32
    )


@functools.partial(jax.jit, static_argnums=(2, 3))
def _sample(sampler: Rejection, key: Array, shape: tuple[int, ...], count_trials: bool) -> Any:
    """The draws; with `count_trials`, a `RejectionInfo` and the records; and whether every draw is valid."""

    def draw(sampler: Rejection, key: Array) -> Any:
        dtype = sampler.log_bound.dtype
        size = math.prod(shape)

        def block(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
            return in_whole_rows(
                lambda rows: _fill(sampler, Source.create(key, rows, dtype), count_trials), shape
            )

        x, records = in_blocks(block, key, shape)
        attempt, outcome = records >> 2, records & 3  # an open slot reads as exhausted
        trials = jnp.where(records < 0, sampler.max_trials, attempt + 1)
        above, invalid, exhausted = (
            jnp.sum(outcome == kind, dtype=np.int32) for kind in (_ABOVE, _INVALID, _EXHAUSTED)
        )
        accepted = float(size) - (above + invalid + exhausted).astype(dtype)
        rate = accepted / jnp.sum(trials.astype(dtype))

        # Without `checkify` the reports below compile to nothing, and only this line
        # reads the records.
        valid = ~jnp.any((outcome == _ABOVE) | (outcome == _INVALID))
        if size > checks.MAX_DRAWS:
            valid = report_to_checkify(valid, _UNSOUND_TEXT)
        elif size:
            high, bad = (sampler._fault(key, records, kind) for kind in (_ABOVE, _INVALID))
            valid = report_to_checkify(
                valid,
                _ABOVE_TEXT + sampler._proposal.remedy,
                high.point.ravel()[0],
                high.ratio,
                test=above == 0,
            )
            valid = report_to_checkify(
                valid, _INVALID_TEXT, bad.point.ravel()[0], bad.value, test=invalid == 0
            )
            filled = size - exhausted
            valid = report_to_checkify(
                valid, _EXHAUSTED_TEXT, exhausted, filled, test=exhausted == 0
            )
        trusted = valid & (outcome == _ACCEPTED)
        x = checks.mask_invalid(jnp.expand_dims(trusted, range(len(shape), x.ndim)), x)
        if not count_trials:
            return x, None, None, trusted.all()
        return x, RejectionInfo(trials, rate, above, exhausted, invalid), records, trusted.all()

    return sharded(draw, (sampler, key), ())
