"""A distribution of ours as one of NumPyro's. Only `interop` imports this, and only when asked."""

import copy
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro import distributions
from numpyro.distributions import constraints
from numpyro.distributions.batch_util import promote_batch_shape

from jaxsim import _checks as checks
from jaxsim._laws import scores
from jaxsim._laws.data.discrete import Discrete
from jaxsim._laws.derived.mapped import Mapped
from jaxsim._laws.derived.mixture import Mixture
from jaxsim._laws.protocol.distribution import Distribution
from jaxsim._laws.protocol.vector import Vector

# A longer range of whole numbers is not offered for enumeration.
_MOST_VALUES = 2**20


# NumPyro's names for supports, by their ends and whether they are whole. Its mixtures need these.
_NAMED = {
    (-np.inf, np.inf, False): "real",
    (0, np.inf, False): "positive",
    (0, 1, False): "unit_interval",
    (0, 1, True): "boolean",
    (0, np.inf, True): "nonnegative_integer",
    (1, np.inf, True): "positive_integer",
}


def _name_of_support(dist: Distribution) -> str | None:
    """The name of NumPyro's constraint for this support, if it has a fixed one."""
    if dist.event_shape:
        return None
    ends = []
    for end, finite, endless in zip(
        dist.support, dist._traits.bounded, (-np.inf, np.inf), strict=True
    ):
        if finite and (checks.is_traced(end) or np.unique(end).size != 1):
            return None
        ends.append(np.ravel(end)[0].item() if finite else endless)
    return _NAMED.get((ends[0], ends[1], bool(jnp.issubdtype(dist.dtype, jnp.integer))))


def _range(
    lower: Array, upper: Array, bounded: tuple[bool, bool], whole: bool
) -> constraints.Constraint:
    """NumPyro's constraint for an interval of reals or integers."""
    if whole:
        if bounded == (True, False):
            return constraints.integer_greater_than(lower)
        return constraints.integer_interval(lower, upper)
    return {
        (True, True): lambda: constraints.interval(lower, upper),
        (True, False): lambda: constraints.greater_than_eq(lower),
        (False, True): lambda: constraints.less_than_eq(upper),
        (False, False): lambda: constraints.real,
    }[bounded]()


def _constraint(dist: Distribution, lower: Array, upper: Array) -> constraints.Constraint:
    """NumPyro's constraint for a distribution's support."""
    whole = jnp.issubdtype(dist.dtype, jnp.integer)
    if not isinstance(dist, Vector):
        return _range(lower, upper, dist._traits.bounded, whole)
    kinds = dist._bounded_axes
    if len(set(kinds)) == 1:
        return constraints.independent(_range(lower, upper, kinds[0], whole), 1)
    each = [
        _range(lower[..., i : i + 1], upper[..., i : i + 1], kind, whole)
        for i, kind in enumerate(kinds)
    ]
    return constraints.independent(constraints.cat(each, -1), 1)


def _values(dist: Distribution) -> Array | None:
    """Each value of a finite discrete distribution once, if their number is known now."""
    if dist.event_shape:
        return None
    if isinstance(dist, Discrete) and all(dist._traits.bounded):
        if dist._values is None:
            return jnp.arange(dist._cells)
        if not checks.is_traced(dist._values):
            return jnp.asarray(np.unique(dist._values))
    if isinstance(dist, Mixture) and isinstance(dist._components, tuple):
        parts = [_values(d) for d in dist._components]
        known = [np.asarray(v) for v in parts if v is not None and not checks.is_traced(v)]
        return jnp.asarray(np.unique(np.concatenate(known))) if len(known) == len(parts) else None
    if isinstance(dist, Mapped) and dist.is_discrete and (inner := _values(dist._base)) is not None:
        with jax.numpy_rank_promotion("allow"):
            moved = dist._forward(inner.reshape(-1, *[1] * len(dist.batch_shape)))
        return None if checks.is_traced(moved) else jnp.asarray(np.unique(moved), dist.dtype)
    if not (jnp.issubdtype(dist.dtype, jnp.integer) and all(dist._traits.bounded)):
        return None
    lower, upper = dist.support
    if checks.is_traced((lower, upper)) or np.max(upper) - np.min(lower) >= _MOST_VALUES:
        return None
    return jnp.arange(int(np.min(lower)), int(np.max(upper)) + 1)


class FromJaxsim(distributions.Distribution):
    """NumPyro's `scan` and `vmap` stack every leaf along new leading axes. Each method is mapped
    over those, since a distribution of ours need not broadcast along them."""

    pytree_data_fields = ("source", "_listed")
    pytree_aux_fields = ("_named", "_first_leaf_ndim")
    _first_leaf_ndim: int | None = None

    def __init__(self, source: Distribution) -> None:
        self.source = source
        self._first_leaf_ndim = np.ndim(jax.tree.leaves(source)[0])
        with jax.ensure_compile_time_eval():
            self._listed = _values(source)
            self._named = _name_of_support(source)
        super().__init__(source.batch_shape, source.event_shape)

    @property
    def _stacked_shape(self) -> tuple[int, ...]:
        """The leading axes that `vmap` or `scan` has added to the wrapped distribution."""
        if self._first_leaf_ndim is None:
            return ()
        shape = np.shape(jax.tree.leaves(self.source)[0])
        return shape[: max(len(shape) - self._first_leaf_ndim, 0)]

    @property
    def _member(self) -> Distribution:
        """One of the stacked distributions."""
        index = (0,) * len(self._stacked_shape)
        return jax.tree.map(lambda v: v[index], self.source) if index else self.source

    def _mapped(self, method: Callable[[Distribution, Array], Array], x: ArrayLike = 0.0) -> Array:
        """`method(distribution, x)`, with the stacked axes just ahead of the batch axes."""
        if not (stacked := self._stacked_shape):
            return method(self.source, cast(Array, x))
        member_shape = self._member.batch_shape + self._member.event_shape
        shape = jnp.broadcast_shapes(np.shape(x), stacked + member_shape)
        outer = len(shape) - len(member_shape) - len(stacked)
        lead = shape[outer:][: len(stacked)]
        source = jax.tree.map(
            lambda v: jnp.broadcast_to(v, lead + v.shape[len(lead) :]), self.source
        )
        for _ in lead:
            method = jax.vmap(method, (0, outer), outer)
        return method(source, jnp.broadcast_to(x, shape))

    @property
    def support(self) -> constraints.Constraint:
        if self._named:
            return getattr(constraints, self._named)
        if not self._stacked_shape:
            return _constraint(self.source, *self.source.support)

        def end(side: int) -> Array:
            return self._mapped(lambda law, x: jnp.broadcast_to(law.support[side], x.shape))

        return _constraint(self._member, end(0), end(1))

    @property
    def is_discrete(self) -> bool:
        return self._member.is_discrete

    @property
    def has_rsample(self) -> bool:
        return not scores.has_score(self._member)

    @property
    def has_enumerate_support(self) -> bool:  # type: ignore[override]
        return self._listed is not None

    def enumerate_support(self, expand: bool = True) -> Array:
        if self._listed is None:
            raise NotImplementedError(
                "only a finite discrete distribution with a known support can be enumerated"
            )
        listed = self._listed[(0,) * (self._listed.ndim - 1)]
        values = listed.reshape(-1, *[1] * len(self.batch_shape))
        return jnp.broadcast_to(values, (len(values), *self.batch_shape)) if expand else values

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        if key is None and self.is_discrete and self._listed is None:
            raise ValueError(
                "NumPyro asked for a draw with no key, as it does when it cannot enumerate a distribution; that "
                "needs a finite support whose values are not traced"
            )
        if not (stacked := self._stacked_shape):
            return self.source.sample(cast(Array, key), sample_shape)

        def draw(law: Distribution, key: Array) -> Array:
            return law.sample(key, sample_shape)

        for _ in stacked:
            draw = jax.vmap(draw, out_axes=len(sample_shape))
        return draw(self.source, jax.random.split(cast(Array, key), stacked))

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        return self._mapped(Distribution.log_prob, value)

    def cdf(self, value: ArrayLike) -> Array:
        return self._mapped(Distribution.cdf, value)

    def icdf(self, q: ArrayLike) -> Array:
        return self._mapped(Distribution.ppf, q)

    @property
    def mean(self) -> Array:
        return self._mapped(lambda law, _: law.mean())

    @property
    def variance(self) -> Array:
        return self._mapped(lambda law, _: law.variance())

    def entropy(self) -> Array:
        return self._mapped(lambda law, _: law.entropy())


@promote_batch_shape.register
def _(converted: FromJaxsim) -> FromJaxsim:
    """How NumPyro's `scan` finds the time axis."""
    promoted = copy.copy(converted)
    promoted._batch_shape = converted._stacked_shape + converted._member.batch_shape
    return promoted
