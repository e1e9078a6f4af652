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
from jaxsim._estimate.control_variates import (
    Agreement,
    Control,
    checked_control,
    dof_used,
    known_means,
    regress_rows,
    rounding_of,
    share_removed,
)
from jaxsim._estimate.design import REPLICATES, Method
from jaxsim._estimate.estimate import Plan, estimated
from jaxsim._estimate.result import Mean, Sensitivity
from jaxsim._estimate.variables import Variables, by_position, names_of, prepared, traced_model
from jaxsim._functions.frozen_noise import warning_of_frozen_noise
from jaxsim._functions.jump_search import concatenated
from jaxsim._functions.traced import Traced
from jaxsim._gradients.finite_difference import Claim, Verdict, check_gradient, is_checkable
from jaxsim._gradients.model import Gradient, Model, Variable
from jaxsim._gradients.zero_mass import warn_of_nested_zero_mass
from jaxsim._jax.control import for_each, scan
from jaxsim._jax.debugging import public_entry
from jaxsim._jax.dependence import inputs_reaching_a_kink
from jaxsim._jax.override_jvp import Perturbed
from jaxsim._jax.tracing import numpy_promotion
from jaxsim._math.elementary import safe_sqrt

# The most draws in a replicate, which bounds what its gradient holds in memory.
_LARGEST = 2**20
# The least replicates for each control, so that estimating its coefficients costs little.
_REPLICATES_PER_CONTROL = 16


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


def _by_parameter(by_leaf: list[PyTree], leaves: list[Array]) -> Array:
    """A gradient as a matrix with the axes (value, element of the parameters)."""
    pairs = zip(by_leaf, leaves, strict=True)
    columns = (concatenated(jax.tree.leaves(tree)).reshape(-1, leaf.size) for tree, leaf in pairs)
    return jnp.concatenate(list(columns), 1)


def _as_trees(function: Traced, leaves: list[Array], rows: Array) -> tuple[PyTree, list[PyTree]]:
    """A value and its gradient, from a row for the value and one for each element of the parameters."""
    parts = jnp.split(rows[1:], np.cumsum([v.size for v in leaves[:-1]], dtype=int))

    def of_leaf(part: Array, leaf: Array) -> PyTree:
        tree = function.unflattened(part)
        return jax.tree.map(
            lambda v: jnp.moveaxis(v, 0, -1).reshape(v.shape[1:] + leaf.shape), tree
        )

    return function.unflattened(rows[0]), list(map(of_leaf, parts, leaves))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _with_controls(
    plan: Plan,
    count: int,
    problem: _Problem,
    control: Traced,
    leaves: list[Array],
    known: Array,
    known_slopes: Array | None,
) -> tuple[PyTree, PyTree, PyTree, Agreement]:
    """The means and errors of a regression over the replicates, and the share of variance it removes.

    A derivative is regressed on the controls, and on their derivatives in the same parameter if the
    means of those are known.
    """

    def rows(problem: _Problem, with_gradient: bool) -> Array:
        if not with_gradient:
            return concatenated(jax.tree.leaves(estimated(plan, problem.at(leaves)).mean))[None]
        value, slopes = _one_replicate(plan, problem, leaves)
        return jnp.concatenate(
            [concatenated(jax.tree.leaves(value))[None], _by_parameter(slopes, leaves).T]
        )

    def replicate(_: None, i: Array) -> tuple[None, tuple[Array, Array]]:
        one = problem.replicate(i)
        return None, (
            rows(one, True),
            rows(one._replace(function=control), known_slopes is not None),
        )

    with numpy_promotion():
        y, g = scan(replicate, None, jnp.arange(count))[1]
        stated = (
            known[None] if known_slopes is None else jnp.concatenate([known[None], known_slopes.T])
        )
        found, spread = g.mean(0), g.std(0, ddof=1) / math.sqrt(count)
        agreement = Agreement.of(
            stated,
            found,
            spread,
            jnp.where(spread > 0, 0, abs(found) / (count * plan.n * 1.0)),
            count - 1,
        )
        if known_slopes is not None:  # for the value itself the second half repeats the first
            g, stated = (
                jnp.concatenate(jnp.broadcast_arrays(v[..., :1, :], v), -1) for v in (g, stated)
            )
        g = jnp.broadcast_to(g, (*y.shape[:2], g.shape[-1]))
        gaps = (g - stated).mean(0)
        fit = jax.vmap(regress_rows, (1, 1, 0, 0))(g, y, gaps, rounding_of(abs(g).max(0)))
        mean = y.mean(0) - (gaps[..., None] * fit.coefficients).sum(1)
        stderr = jnp.sqrt(fit.variance)
        removed = share_removed(stderr, y.std(0, ddof=1) / math.sqrt(count))
        trees = (_as_trees(problem.function, leaves, v) for v in (mean, stderr, removed))
        return next(trees), next(trees), next(trees), agreement


@functools.partial(jax.jit, static_argnums=(0, 1))
def _check_by_difference(
    plan: Plan, n: int, problem: _Problem, leaves: list[Array], means: PyTree, errors: PyTree
) -> Verdict | None:
    """Compare the gradient with a central difference. None if it cannot be checked."""
    model = problem.at(leaves)
    if not is_checkable(problem.perturbed(model)):
        return None

    gradient, stderr = _by_parameter(means, leaves), _by_parameter(errors, leaves)
    claim = Claim(gradient, stderr, jnp.ones(gradient.shape[1], bool))
    return check_gradient(problem, leaves, claim, True, plan.gradient, n)


def _split_draws(plan: Plan, replicates: int) -> tuple[int, int]:
    """Split n: the number of replicates, and the draws in each. They make n if it has a divisor
    near the least number.
    """
    unit = 2 if plan.method == "antithetic" else 1
    cells = plan.n // unit
    if cells < 4:
        raise ValueError(
            f"n must be at least {4 * unit} for an error of the gradient, got {plan.n}"
        )
    least = max(min(replicates, cells // 2), math.ceil(plan.n / _LARGEST))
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


def _check_arity(fn: Callable[..., PyTree], variables: int, names: tuple[str, ...] | None) -> None:
    """Raise if fn cannot take the parameters and then a draw of each variable."""
    with contextlib.suppress(ValueError):  # for a function with no signature
        try:
            by_position(inspect.signature(fn, follow_wrapped=False).bind, names)(
                *range(1 + variables)
            )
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
    control: Control | None = None,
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
        control: control variates, as a pair (g, mean). g takes the arguments of `fn`. If `mean` is
            a function of `params`, the gradient of g controls the gradient too.

    Returns:
        The value and the gradient.

    Example:
        >>> s = js.sensitivity(random.key(0), lambda a, z: z > a, [js.Normal()], 10**5, params=1.0)
        >>> bool(abs(s.gradient.mean + 0.24197) < 4 * s.gradient.stderr)
        True
    """
    plan = Plan(n, method, gradient).checked()
    leaves, structure = _as_floats(params)
    moves = (
        callable(variables) and not hasattr(variables, "sample") and not hasattr(variables, "rvs")
    )

    def given_at(leaves: Sequence[Array]) -> object:
        return (
            variables(structure.unflatten(leaves)) if callable(variables) and moves else variables
        )

    first = given_at(leaves)  # with known numbers, a bad one raises here
    names, (ready, points) = names_of(first), prepared(first, plan.needs_quantiles)
    _check_arity(fn, len(ready), names)
    types = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in leaves]

    def traced(name: str, function: Callable[..., PyTree]) -> Traced:
        def of_leaves(*x: Array) -> PyTree:
            return by_position(function, names)(
                structure.unflatten(x[: len(leaves)]), *x[len(leaves) :]
            )

        return traced_model(name, of_leaves, *types, *points)

    def laws(*x: Array) -> tuple[Array, list[Variable]]:
        return x[0], prepared(given_at(x), plan.needs_quantiles)[0] if moves else ready

    with warning_of_frozen_noise(fn):
        function = traced("fn", fn)
    problem = _Problem(read_key(checks.as_key(key)), function, Traced("variables", laws, *types))
    given = checked_control(control)
    g = traced("a control", given[0]) if given else None
    controls = sum(v.size for v in g.program.results) if g else 0
    count, size = _split_draws(plan, max(REPLICATES, _REPLICATES_PER_CONTROL * controls))
    plan = plan._replace(n=size, replicates=1)
    freedom, agreement = count - 1, None
    removed: PyTree = None, None
    if given and g:
        stated = given[1]

        def known(leaves: list[Array]) -> Array:
            mean = stated(structure.unflatten(leaves)) if callable(stated) else stated
            return known_means(g.structure.unflatten(g.program.results), mean)

        slopes = _by_parameter(jax.jacfwd(known)(leaves), leaves) if callable(stated) else None
        arguments = plan, count, problem, g, leaves, known(leaves), slopes
        means, errors, removed, agreement = _with_controls(*arguments)
        freedom -= dof_used(count, controls * (2 if callable(stated) else 1))
    else:
        means, errors = _mean_over_replicates(plan, problem, leaves, count)
    verdict = None
    if check and gradient != "path":
        fixed = checks.without_derivative((problem, leaves, means[1], errors[1]))
        verdict = _check_by_difference(plan, count * size, *fixed)
    if not checks.is_traced(means):
        _report(plan, problem, leaves, means, errors, moves)
        if moves:
            model = Model(problem.key, problem.function.partial(leaves), ready)
            warn_of_nested_zero_mass(problem.perturbed(model))
        for finding in verdict, agreement:
            if finding:
                finding.warn()
    made: dict[str, PyTree] = {
        "n": count * size,
        "_freedom": freedom,
        "controls_agree": agreement.agrees.all() if agreement else None,
    }
    by_parameter = structure.unflatten(removed[1]) if removed[1] else None
    return Sensitivity(
        value=Mean(mean=means[0], stderr=errors[0], variance_removed=removed[0], **made),
        gradient=Mean(
            mean=structure.unflatten(means[1]),
            stderr=structure.unflatten(errors[1]),
            variance_removed=by_parameter,
            **made,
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
