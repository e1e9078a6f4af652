"""Control variates: a regression on functions whose means are known (Glasserman 2004, section 4.1).

The estimate is the regression's prediction at the known means, and its error is that prediction's
(Lavenberg and Welch 1981). The observations are whatever is independent: draws, antithetic pairs,
or the means of replicates. With many controls, replicates take their coefficients from the draws.

Skewed values bias the prediction and make its error look too small. For draws and pairs, a grouped
jackknife corrects both.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxsim import _checks as checks
from jaxsim._checks.messages import warn
from jaxsim._checks.types import PyTree
from jaxsim._estimate.accumulators import Accumulators
from jaxsim._estimate.design import Design
from jaxsim._estimate.moments import Step, Sum
from jaxsim._functions.jump_search import concatenated
from jaxsim._jax.tracing import numpy_promotion, zeros

Control: TypeAlias = tuple[Callable[..., PyTree], PyTree]

# There must be this many observations for each control, or its coefficient would cost more than it
# saves.
_OBSERVATIONS_PER_CONTROL = 4
# Sums of products carry this many roundings. Below that, controls are collinear.
_ROUNDINGS = 32
# The groups of the jackknife.
JACKKNIFE_GROUPS = 32
# The chance that a true mean is reported as contradicted.
_FALSE_ALARM = 1e-6
# The rule of three at that chance: a rare value may be due this many times, and not be seen.
_UNSEEN = 15
_CONTRADICTED = (
    "the draws contradict the stated {} of a control: it is {:.7g}, and they give {:.7g} ± "
    "{:.2g}. The estimate is biased unless that mean is exact; correct it, or leave control out"
)


def checked_control(control: object) -> Control | None:
    """The argument `control`. A list of pairs becomes one pair."""
    if control is None:
        return None
    pairs = control if isinstance(control, list | tuple) else ()
    if len(pairs) == 2 and callable(pairs[0]):
        return pairs[0], pairs[1]
    if pairs and all(isinstance(v, list | tuple) and len(v) == 2 and callable(v[0]) for v in pairs):

        def means(params: PyTree) -> list[PyTree]:
            return [mean(params) if moves else mean for _, mean in pairs]

        moves = all(callable(mean) for _, mean in pairs)
        if not moves and any(callable(mean) for _, mean in pairs):
            raise TypeError("the means of the controls must all be functions of params, or none")
        return (lambda *x, **named: [g(*x, **named) for g, _ in pairs]), means if moves else means(
            None
        )
    raise TypeError(
        f"control must be a pair (g, the mean of g), or a list of pairs; got {control!r}"
    )


def known_means(values: PyTree, means: PyTree) -> Array:
    """The stated means as one vector, in the order of the elements of g's value."""
    leaves = jax.tree.leaves(values)
    structure: jax.tree_util.PyTreeDef = jax.tree.structure(values)
    if len(leaves) == 1 and not isinstance(values, dict | list | tuple):
        means = checks.as_array("the mean of a control", means)
    elif isinstance(values, list | tuple) and isinstance(means, list | tuple | np.ndarray | Array):
        means = (
            list(means)
            if isinstance(values, list)
            else values._make(means)
            if hasattr(values, "_make")
            else tuple(means)
        )
    try:
        pairs = zip(structure.flatten_up_to(means), leaves, strict=True)
        parts = [(checks.as_array("the mean of a control", m), v.shape) for m, v in pairs]
        xp = jnp if checks.is_traced(means) else np
        flat = xp.concatenate([xp.broadcast_to(m, shape).ravel() for m, shape in parts])
    except ValueError as error:
        shapes = jax.tree.map(lambda v: str(v.shape), values)
        raise ValueError(
            f"the mean of a control must match its value, of shapes {shapes}: {error}"
        ) from None
    return checks.parameter("the mean of a control", flat, checks.FINITE, checks.default_float())


def rounding_of(size: Array) -> Array:
    """The rounding error of a mean of values of this size."""
    return 4 * float(np.finfo(size.dtype).eps) * size


def _products(a: Array, b: Array) -> Array:
    return jnp.einsum("ni,nj->ij", a, b, precision="highest")


class Fit(NamedTuple):
    """A regression of some values on the controls."""

    coefficients: Array  # with the axes (control, value)
    variance: Array  # of the prediction
    used: Array  # how many controls count, after constant and collinear ones


def regress(
    gram: Array, cross: Array, squares: Array, count: Array, gaps: Array, noise: Array
) -> Fit:
    """Least squares, from centred sums of products over `count` observations.

    Args:
        gram: of the controls with each other.
        cross: of the controls with the values.
        squares: of each value with itself.
        count: the number of observations.
        gaps: each control's sample mean less its known mean.
        noise: the rounding error of a control. One that varies by less is left out.
    """
    floor = _ROUNDINGS * float(np.finfo(gram.dtype).eps)
    size = jnp.sqrt(jnp.maximum(jnp.diag(gram), 0))
    varies = (size > noise * jnp.sqrt(count)) & (count >= _OBSERVATIONS_PER_CONTROL * len(gram))
    scale = jnp.where(varies, 1 / jnp.where(varies, size, 1), 0)
    rows = jnp.concatenate([gram * scale, cross, gaps[:, None]], 1)
    rows = jnp.where(varies[:, None], rows * scale[:, None], 0)
    k = len(gram)

    def eliminate(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        """A step of Gauss-Jordan elimination, which skips a control that earlier ones explain."""
        rows, used = state
        is_new = rows[j, j] > floor
        pivot = jnp.where(is_new, rows[j] / jnp.where(is_new, rows[j, j], 1), 0)
        return ((rows - rows[:, j, None] * pivot).at[j].set(pivot), used + is_new), None

    (solved, used), _ = lax.scan(eliminate, (rows, jnp.zeros((), count.dtype)), jnp.arange(k))
    explained = (solved[:, k:] * rows[:, k:]).sum(0)
    residual = jnp.maximum(squares - explained[:-1], floor * squares) / (count - used - 1)
    return Fit(solved[:, k:-1] * scale[:, None], residual * (1 / count + explained[-1]), used)


def regress_rows(controls: Array, values: Array, gaps: Array, noise: Array) -> Fit:
    """`regress`, from a row for each observation."""
    g, y = (v - v.mean(0) for v in (controls, values))
    g_unit, y_unit = (jnp.where(abs(v).max(0) > 0, abs(v).max(0), 1) for v in (g, y))
    g, y = g / g_unit, y / y_unit
    count = jnp.asarray(len(y), y.dtype)
    fit = regress(
        _products(g, g), _products(g, y), (y * y).sum(0), count, gaps / g_unit, noise / g_unit
    )
    return Fit(
        fit.coefficients * y_unit / g_unit[:, None], fit.variance * y_unit * y_unit, fit.used
    )


class Agreement(NamedTuple):
    """The stated means of the controls, beside what the draws give."""

    stated: Array
    found: Array
    stderr: Array
    agrees: Array

    @classmethod
    @numpy_promotion()
    def of(
        cls, stated: Array, found: Array, stderr: Array, unseen: Array | float, freedom: int
    ) -> "Agreement":
        """`unseen` is how far one more of the largest deviations seen would move each mean."""
        t = -float(special.stdtrit(max(freedom, 1), _FALSE_ALARM / 2 / max(stated.size, 1)))
        rounding = _ROUNDINGS * float(np.finfo(found.dtype).eps) * (abs(stated) + abs(found))
        agrees = abs(found - stated) <= t * stderr + rounding + _UNSEEN * unseen
        # A control that was always 0, as a rare payoff may be, is not used.
        return cls(stated, found, stderr, agrees | ((found == 0) & (stderr == 0)))

    def warn(self) -> None:
        """Rows after a first are derivatives in the parameters."""
        if not np.isfinite(np.asarray(self.found)).all():
            return warn(
                "a control was NaN or infinite at some draws, and so is the mean", RuntimeWarning
            )
        for i in np.flatnonzero(~np.asarray(self.agrees))[:1]:
            what = "mean" if i < self.agrees.shape[-1] else "mean's derivative in a parameter"
            warn(_CONTRADICTED.format(what, *(np.ravel(v)[i] for v in self[:3])), RuntimeWarning)
        return None


class Controlled(NamedTuple):
    """The estimate with its controls. Each array has an entry for each element of the value."""

    correction: Array  # to add to the plain mean
    stderr: Array
    coefficients: Array


class Comoments(NamedTuple):
    """The sums of the controls, and of their products with each other and with the values.

    Products are of the scaled distances that `Moments` makes.
    """

    means: Array  # as stated
    controls: Accumulators
    # For each group: the products of (1, controls) with (1, controls, values).
    products: Sum

    @classmethod
    def start(cls, design: Design, checkpoints: int, means: Array, values: int) -> "Comoments":
        blank = zeros((JACKKNIFE_GROUPS, 1 + len(means), 1 + len(means) + values))
        return cls(
            means,
            Accumulators.start(design, checkpoints, means.shape, None, False),
            Sum(blank, blank),
        )

    def _units(self, of_values: list[Accumulators], field: str) -> Array:
        return concatenated([getattr(v.moments, field) for v in (self.controls, *of_values)])

    @numpy_promotion()
    def plus(
        self, step: Step, before: list[Accumulators], after: list[Accumulators]
    ) -> "Comoments":
        """With a step added. The function's accumulators are given before and after that step."""
        batch, before, after = lax.stop_gradient((step.batch, before, after))
        assert batch.controls
        step = step._replace(batch=batch, sets=batch.controls)
        new = self._replace(controls=self.controls.plus(step, None, None))
        k, scale = len(self.means), new._units(after, "scale")
        factor = jnp.pad(self._units(before, "unit") / scale, (1, 0), constant_values=1)
        sets = [
            jnp.concatenate([v.reshape(*v.shape[:2], -1) for v in (g, *leaves)], -1)
            for g, leaves in zip(batch.controls, batch.values, strict=True)
        ]
        d = (step._replace(sets=sets).cells - new._units(after, "origin")) / scale
        d = jnp.where(batch.used[..., None], jnp.concatenate([jnp.ones_like(d[..., :1]), d], -1), 0)
        d = d.reshape(-1, len(factor))
        d = jnp.pad(d, [(0, -len(d) % JACKKNIFE_GROUPS), (0, 0)]).reshape(
            -1, JACKKNIFE_GROUPS, len(factor)
        )
        more = jnp.einsum("ngi,ngj->gij", d[..., : 1 + k], d, precision="highest")
        products = jax.tree.map(lambda v: v * factor[: 1 + k, None] * factor, self.products)
        return new._replace(products=products.plus(more))

    @numpy_promotion()
    def apply(self, of_values: list[Accumulators], cells: Array) -> Controlled:
        """The regression estimate, given the cells in each replicate."""
        self, of_values, cells = lax.stop_gradient((self, of_values, cells))
        k, count = len(self.means), cells.sum()
        moments = [v.moments for v in (self.controls, *of_values)]
        scale = self._units(of_values, "scale")
        sums = jnp.concatenate([v.first.value.reshape(len(cells), -1) for v in moments], 1)
        centre = sums.sum(0) / count
        offsets = (self.controls.moments.origin - self.means) / scale[:k]
        noise = rounding_of(1 + abs(self.means) / scale[:k])
        squares = concatenated([v.second.value for v in moments])[k:] - count * centre[k:] ** 2

        def predicted(products: Array) -> tuple[Array, Fit]:
            size = jnp.maximum(products[0, 0], 1)
            mean = products[0, 1:] / size
            centred = products[1:, 1:] - size * mean[:k, None] * mean
            gaps = offsets + mean[:k]
            fit = regress(centred[:, :k], centred[:, k:], squares, size, gaps, 8 * noise)
            return mean[k:] - (gaps[:, None] * fit.coefficients).sum(0), fit

        groups = self.products.value
        # All the groups, and then all but each.
        predictions, fits = jax.vmap(predicted)(
            groups.sum(0) - jnp.pad(groups, [(1, 0), (0, 0), (0, 0)])
        )
        fit = jax.tree.map(lambda v: v[0], fits)
        gaps, rows = offsets + centre[:k], sums / cells[:, None]
        bias = jnp.zeros_like(squares)
        if len(cells) == 1:
            usable = (fits.used == fit.used).all() & (count >= 2 * JACKKNIFE_GROUPS)
            changes = jnp.where(usable, predictions[1:] - predictions[0], 0)
            bias = (JACKKNIFE_GROUPS - 1) * changes.mean(0)
            fit = fit._replace(
                variance=jnp.maximum(fit.variance, (JACKKNIFE_GROUPS - 1) * changes.var(0))
            )
        elif len(cells) >= _OBSERVATIONS_PER_CONTROL * k:
            fit = regress_rows(rows[:, :k], rows[:, k:], gaps, noise)
        else:
            residuals = rows[:, k:] - jnp.matmul(rows[:, :k], fit.coefficients, precision="highest")
            fit = fit._replace(variance=residuals.var(0, ddof=1) / len(cells))
        return Controlled(
            -((gaps[:, None] * fit.coefficients).sum(0) + bias) * scale[k:],
            jnp.sqrt(fit.variance) * scale[k:],
            fit.coefficients * scale[k:] / scale[:k, None],
        )


def dof_used(observations: int, controls: int) -> int:
    """The degrees of freedom that the coefficients take."""
    return controls if observations >= _OBSERVATIONS_PER_CONTROL * controls else 0


def share_removed(stderr: Array, plain: Array) -> Array:
    """The share of the plain estimate's variance that the controls removed."""
    return jnp.where(plain > 0, 1 - (stderr / jnp.where(plain > 0, plain, 1)) ** 2, 0)
