"""`rejection`: from the user's arguments to a sampler."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim import _checks as checks
from jaxsim._checks.messages import one_of
from jaxsim._checks.types import PointFunction, Support
from jaxsim._functions.foreign import AnyProposal
from jaxsim._functions.traced import Density, plain_or_logs
from jaxsim._jax.debugging import public_entry
from jaxsim._rejection.bound import find_log_bound
from jaxsim._rejection.cells import cell_envelope
from jaxsim._rejection.proposals import Box, Candidates, Drawn
from jaxsim._rejection.sampler import Rejection


def _given_bound(name: str, value: Any, dtype: np.dtype) -> Array:
    """The log of the bound. A bad traced bound is NaN, which marks the draws."""
    value = checks.to_host(checks.as_array(name, value))
    if value.ndim:
        raise ValueError(f"{name} must be one number; use jax.vmap for a batch")
    xp: ModuleType = jnp if isinstance(value, Array) else np
    value = value.astype(dtype if xp is jnp else np.float64)
    holds = (checks.POSITIVE if name == "bound" else checks.FINITE).check(name, value)
    return jnp.asarray(xp.where(holds, xp.log(value) if name == "bound" else value, np.nan), dtype)


@public_entry
def rejection(
    pdf: PointFunction | None = None,
    *,
    logpdf: PointFunction | None = None,
    proposal: AnyProposal | None = None,
    support: Support | None = None,
    bound: ArrayLike | None = None,
    log_bound: ArrayLike | None = None,
    max_trials: int = 10**6,
) -> Rejection:
    """An exact sampler for a density f, by accepting a candidate V when U <= f(V) / (c g(V)).

    Args:
        pdf: f at one point, written with `jax.numpy`. It may be unnormalised.
        logpdf: log f, in its place.
        proposal: g, any object with `sample(key, shape)` and `log_prob(x)`. If it is discrete, f is
            a mass function.
        support: `(lower, upper)`, outside which f counts as 0: for a vector, the two corners of a
            box. Without a proposal it must be finite.
        bound: c with f <= c g. Without a proposal, the largest value of f. In one dimension it may
            be left out: it is then found by a scan, about 0.1 % above the true value. On a box of
            2 to 4 coordinates, leaving it out builds an envelope of cells that follows f.
        log_bound: log c, in its place.
        max_trials: the cap on trials for one draw, up to 2**28.

    Returns:
        The sampler.

    Example:
        >>> r = js.rejection(lambda x: 20 * x * (1 - x) ** 3, support=(0, 1))
        >>> x, info = r.sample_with_info(random.key(0), (10**5,))
        >>> round(float(x.mean()), 2), round(float(info.trials.mean()), 1)
        (0.33, 2.1)
    """
    given = plain_or_logs("pdf", pdf, logpdf)
    source: Candidates
    if proposal is not None:
        source = Drawn(proposal)
        dtype = checks.working_dtype(source.law.density.result.dtype)
        ends = None if support is None else checks.interval(support, dtype, scalar=False)
    elif support is not None:
        ends_given = support if isinstance(support, tuple | list) else ()
        dtype = checks.working_dtype(
            checks.common_float(
                *(checks.as_array("support", end) for end in ends_given if hasattr(end, "dtype"))
            )
        )
        source = Box(*checks.interval(support, dtype, scalar=False))
        ends = None
    else:
        raise ValueError("pass a proposal, or a finite support to propose uniformly on")
    density = Density(given, source.point)
    if bound is not None or log_bound is not None:
        log_c = _given_bound(*one_of(bound=bound, log_bound=log_bound), dtype)
        return Rejection(density, source, ends, log_c, max_trials)
    if isinstance(source, Box) and source.lower.ndim == 1:
        cells, log_c = cell_envelope(density, source)
        return Rejection(density, cells, None, log_c, max_trials)
    unbounded = Rejection(density, source, ends, jnp.zeros((), dtype), max_trials)
    return unbounded._replace(log_bound=find_log_bound(unbounded))
