"""`sensitivity`: a mean and its gradient, each with an error from independent replicates."""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim._checks.messages import warn
from jaxsim._checks.types import PyTree
from jaxsim._core.bits import Source, key_words, read_key
from jaxsim._core.words import U32, Words
from jaxsim._estimate.design import REPLICATES, Method
from jaxsim._estimate.estimate import Plan, estimated, real_function
from jaxsim._estimate.result import Mean, Sensitivity
from jaxsim._estimate.variables import prepared
from jaxsim._functions.foreign import AnyVariable
from jaxsim._functions.jump_search import concatenated
from jaxsim._functions.traced import Traced
from jaxsim._gradients.finite_difference import Claim, Verdict, check_gradient, is_checkable
from jaxsim._gradients.model import Gradient, Model, Variable
from jaxsim._gradients.zero_mass import warn_of_nested_zero_mass
from jaxsim._jax.control import for_each
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.dependence import inputs_reaching_a_kink
from jaxsim._jax.override_jvp import Perturbed
from jaxsim._math.elementary import safe_sqrt

Variables = AnyVariable | Sequence[AnyVariable]
# The most draws in a replicate, which bounds what its gradient holds in memory.
_LARGEST = 2**20


class _Spread(NamedTuple):
    """A running mean, and the root of the sum of squared distances from it (Welford 1962)."""

    mean: Array
    length: Array

    def plus(self, x: Array, count: Array) -> _Spread:
        """Welford's update, for the value number `count`."""
        step = x - self.mean
        share = 1 / count.astype(x.dtype)
        return _Spread(
            self.mean + step * share, jnp.hypot(self.length, step * safe_sqrt(1 - share))
        )


class _Problem(NamedTuple):
    """The user's function and variables, each as a function that starts with the leaves of the parameters."""

    key: Words
    function: Traced
    variables: Traced

    def at(self, leaves: list[Array]) -> Model:
        """The model at these parameters."""
        variables = self.variables.structure.unflatten(self.variables.leaves_at(*leaves))[1]
        return Model(self.key, self.function.partial(leaves), variables)

    def replicate(self, index: Array) -> _Problem:
        """The same problem, with the key of this replicate."""
        source = Source.create(self.key, (), np.float32).fork("replicates")
        return self._replace(key=key_words(source.at(index.astype(U32), jnp.zeros((), U32)).keys()))

    def perturbed(self, model: Model) -> Perturbed[Model]:
        """The model, with a flag on each leaf that depends on the parameters."""
        program = self.variables.program
        fixed = len(self.variables.constants)
        flags = [False] * len(jax.tree.leaves((self.key, self.function)))
        flags += [True] * len(program.arguments)
        flags += (
            max(program.inputs_of(i), default=-1) >= fixed for i in range(1, len(program.results))
        )
        return Perturbed(tree=model, is_active=tuple(flags))


def _one_replicate(plan: Plan, problem: _Problem, leaves: list[Array]) -> tuple[PyTree, PyTree]:
    """One mean, and its derivative in each leaf of the parameters."""

    def mean(leaves: list[Array]) -> tuple[PyTree, PyTree]:
        value = estimated(plan, problem.at(leaves)).mean
        return value, value

    model = problem.at(leaves)
    wide = sum(v.size for v in model.function.program.results) > sum(v.size for v in leaves)
    forward = model.has_while_loop or (wide and not model.has_custom_vjp)
    slopes, value = (jax.jacfwd if forward else jax.jacrev)(mean, has_aux=True)(leaves)
    by_leaf = jax.tree.transpose(problem.function.structure, jax.tree.structure(leaves), slopes)
    return value, by_leaf


@functools.partial(jax.jit, static_argnums=0)
def _mean_over_replicates(
    plan: Plan, problem: _Problem, leaves: list[Array], count: int
) -> tuple[PyTree, PyTree]:
    """The means of `_one_replicate`, and their standard errors."""
    shapes = [v.shape for v in problem.function.program.results]
    dtype = checks.default_float()
    tree = problem.function.structure.unflatten
    blank = (
        tree(jnp.zeros(s, dtype) for s in shapes),
        [tree(jnp.zeros(s + v.shape, dtype) for s in shapes) for v in leaves],
    )
    zeros, structure = jax.tree.flatten(blank)

    def step(i: Array, spreads: list[_Spread]) -> list[_Spread]:
        found = jax.tree.leaves(_one_replicate(plan, problem.replicate(i), leaves))
        return [s.plus(v.astype(dtype), i + 1) for s, v in zip(spreads, found, strict=True)]

    spreads = for_each(0, count, step, [_Spread(v, v) for v in zeros])
    pairs = jnp.sqrt(jnp.asarray(count, dtype) * jnp.asarray(count - 1, dtype))
    means = [s.mean for s in spreads]
    errors = [s.length / pairs for s in spreads]
    return jax.tree.unflatten(structure, means), jax.tree.unflatten(structure, errors)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _check_by_difference(
    plan: Plan, n: int, problem: _Problem, leaves: list[Array], means: PyTree, errors: PyTree
) -> Verdict | None:
    """Compare the gradient with a central difference. None if it cannot be checked."""
    model = problem.at(leaves)
    if not is_checkable(problem.perturbed(model)):
        return None

    def as_jacobian(by_leaf: list[PyTree]) -> Array:
        pairs = zip(by_leaf, leaves, strict=True)
        columns = (
            concatenated(jax.tree.leaves(of_leaf)).reshape(-1, leaf.size) for of_leaf, leaf in pairs
        )
        return jnp.concatenate(list(columns), 1)

    gradient, stderr = as_jacobian(means), as_jacobian(errors)
    claim = Claim(gradient, stderr, jnp.ones(gradient.shape[1], bool))
    return check_gradient(problem, leaves, claim, True, plan.gradient, n)


def _split_draws(plan: Plan) -> tuple[int, int]:
    """Split n: the number of replicates, and the draws in each. They make n if it has a divisor
    near the least number.
    """
    unit = 2 if plan.method == "antithetic" else 1
    cells = plan.n // unit
    if cells < 4:
        raise ValueError(
            f"n must be at least {4 * unit} for an error of the gradient, got {plan.n}"
        )
    least = max(min(REPLICATES, cells // 2), math.ceil(plan.n / _LARGEST))
    fits = (r for r in range(least, min(2 * least, cells // 2) + 1) if cells % r == 0)
    count = next(fits, least)
    return count, cells // count * unit


def _as_floats(params: PyTree) -> tuple[list[Array], jax.tree_util.PyTreeDef]:
    """The leaves of `params` as float arrays, and their structure."""
    leaves, structure = jax.tree.flatten(params)
    if not leaves:
        raise ValueError("params is empty; pass the numbers to differentiate in, or use estimate")
    arrays = [checks.as_array("params", v) for v in leaves]
    floats = (v.dtype if jnp.issubdtype(v.dtype, jnp.floating) else float for v in arrays)
    kinds = map(jax.dtypes.canonicalize_dtype, floats)
    return [jnp.asarray(v, kind) for v, kind in zip(arrays, kinds, strict=True)], structure


def _check_arity(fn: Callable[..., PyTree], variables: int) -> None:
    """Raise if fn cannot take the parameters and then a draw of each variable."""
    with contextlib.suppress(ValueError):  # for a function with no signature
        try:
            inspect.signature(fn, follow_wrapped=False).bind(*range(1 + variables))
        except TypeError as error:
            raise TypeError(
                f"fn must take params first, and then a draw of each of the {variables} variables: {error}"
            ) from None


@public_entry
def sensitivity(
    key: Array,
    fn: Callable[..., PyTree],
    variables: Variables | Callable[[PyTree], Variables],
    n: int,
    *,
    params: PyTree,
    method: Method = "iid",
    gradient: Gradient = "auto",
    check: bool = True,
) -> Sensitivity:
    """The mean of `fn(params, X, Y, ...)` and its gradient in `params`, each with a standard error.

    The draws are cut into 32 or more equal replicates. Each gives an unbiased mean and gradient as
    `estimate` does, jumps included, and their spread gives the errors.

    Args:
        key: a JAX key.
        fn: takes `params` and one draw of each variable, and returns an array or a pytree of
            arrays.
        variables: as for `estimate`, or a function of `params` that gives them.
        n: the number of draws. The few that do not fill a replicate are left out.
        params: a pytree of numbers. Whole numbers are read as floats.
        method: as for `estimate`.
        gradient: as for `estimate`.
        check: whether to compare the gradient with a central difference. The verdict is the
            result's `consistent`, and an eager call warns if it is false.

    Returns:
        The value and the gradient.

    Example:
        >>> s = js.sensitivity(random.key(0), lambda a, z: z > a, [js.Normal()], 10**5, params=1.0)
        >>> bool(abs(s.gradient.mean + 0.24197) < 4 * s.gradient.stderr)
        True
    """
    plan = Plan(n, method, gradient).checked()
    count, size = _split_draws(plan)
    plan = plan._replace(n=size, replicates=1)
    leaves, structure = _as_floats(params)
    moves = (
        callable(variables) and not hasattr(variables, "sample") and not hasattr(variables, "rvs")
    )

    def laws(*leaves: Array) -> tuple[list[Variable], list[jax.ShapeDtypeStruct]]:
        given = (
            variables(structure.unflatten(leaves)) if callable(variables) and moves else variables
        )
        return prepared(given, plan.needs_quantiles)

    ready, points = laws(*leaves)  # with known numbers, a bad one raises here
    _check_arity(fn, len(ready))
    types = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in leaves]
    problem = _Problem(
        read_key(checks.as_key(key)),
        real_function(
            lambda *x: fn(structure.unflatten(x[: len(leaves)]), *x[len(leaves) :]), *types, *points
        ),
        Traced(
            "variables",
            lambda *x: (x[0], laws(*x)[0] if moves else ready),
            *types,
        ),
    )
    means, errors = _mean_over_replicates(plan, problem, leaves, count)
    verdict = None
    if check and gradient != "path":
        given = checks.without_derivative((problem, leaves, means[1], errors[1]))
        verdict = _check_by_difference(plan, count * size, *given)
    if not checks.is_traced(means):
        _report(plan, problem, leaves, means, errors, moves)
        if moves:
            model = Model(problem.key, problem.function.partial(leaves), ready)
            warn_of_nested_zero_mass(problem.perturbed(model))
        if verdict:
            verdict.warn()
    made = {"n": count * size, "_freedom": count - 1}
    return Sensitivity(
        value=Mean(mean=means[0], stderr=errors[0], **made),
        gradient=Mean(
            mean=structure.unflatten(means[1]), stderr=structure.unflatten(errors[1]), **made
        ),
        consistent=verdict.consistent if verdict else None,
        heavy_tailed=verdict.heavy_tailed if verdict else None,
    )


def _suspect_zero_errors(function: Traced, errors: list[PyTree], moves: bool) -> Iterator[bool]:
    """For each leaf of the parameters, whether a derivative never varied, though it might have."""
    kinked = inputs_reaching_a_kink(function.program)[len(function.constants) :]
    by_draws = moves and any(kinked[len(errors) :])
    for has_kink, each in zip(kinked, errors, strict=False):
        yield (has_kink or by_draws) and not any(np.any(v) for v in jax.tree.leaves(each))


def _report(
    plan: Plan,
    problem: _Problem,
    leaves: list[Array],
    means: PyTree,
    errors: PyTree,
    moves: bool,
) -> None:
    """Raise or warn of what a compiled run could only mark."""
    if not all(np.isfinite(v).all() for v in jax.tree.leaves(means)):
        _one_replicate(plan, problem.replicate(jnp.zeros((), U32)), leaves)
        warn(
            "the value or its gradient is NaN or infinite at some draws, and so is its mean",
            RuntimeWarning,
        )
    elif any((np.asarray(v) == 0).any() for v in jax.tree.leaves(errors[0])):
        warn(
            "a value was the same in every replicate, so its error of 0 means nothing; raise n, or for a small probability use rare_event",
            RuntimeWarning,
        )
    elif plan.gradient != "path" and any(_suspect_zero_errors(problem.function, errors[1], moves)):
        warn(
            "a derivative was the same in every replicate, though fn has a kink or a jump that its parameter moves; if no draw came near that, its error of 0 means nothing, so raise n",
            RuntimeWarning,
        )
