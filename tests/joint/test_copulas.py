import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import special, stats

import jaxsim as js
from tests.joint import reference
from tests.support.cases import cases, float64_is_slow, slow
from tests.support.keys import key
from tests.support.laws import assert_counts, assert_law, assert_mean

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose

# From near independence to near-perfect dependence. All are float32 numbers.
THETAS = {
    ("clayton", 3): [2.0**-20, -0.25, 2, 100],
    ("gumbel", 3): [1 + 2.0**-20, 1.5, 4, 100],
    ("frank", 3): [2.0**-20, 0.5, 8, 200],
    ("frank", 2): [-200, -3, -(2.0**-20), 3],
    ("clayton", 2): [-0.75, -0.5, 0.5, 30],
    ("gumbel", 6): [1.125, 2, 3, 20],
    ("frank", 6): [0.125, 2, 10, 50],
}
families = pytest.mark.parametrize(
    ("name", "dim"), [slow(name, dim) if dim > 3 else (name, dim) for name, dim in THETAS]
)
CORR = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])


def on_logits(copula):
    return js.joint([js.Logistic()] * copula.event_shape[0], copula)


@families
@float64_is_slow
def test_conditional_quantiles_and_densities_in_both_tails(name, dim, dtype):
    thetas, rng = THETAS[name, dim], np.random.default_rng(0)
    law = on_logits(getattr(js.copula, name)(thetas, dim))
    given = np.concatenate([rng.logistic(size=(4, 1, dim)), rng.uniform(-20, 20, (6, 1, dim))])[
        :: 3 if dim > 3 else 1
    ]
    u = special.expit(given)
    x = np.asarray(law.from_uniform(u), float)
    logs = np.asarray(law.log_prob(x)) - stats.logistic.logpdf(x).sum(-1)
    eps, compared = np.finfo(dtype).eps, 0
    for i, (j, theta) in itertools.product(range(len(u)), enumerate(thetas)):
        # The references are for the rounded x, so allow for what moving it by a few floats does.
        point = x[i, j]
        moved = [point + 16 * eps * (1 + abs(point)) * step for step in np.eye(dim)]
        for function, found in (
            (reference.conditional_logits, special.logit(u[i, 0, 1:])),
            (reference.log_density, logs[i, j]),
        ):
            want = function(name, theta, point)
            with np.errstate(invalid="ignore"):
                room = np.nan_to_num(
                    sum(abs(function(name, theta, v) - want) for v in moved), nan=np.inf
                )
            if (
                room.max() < 1
            ):  # or else x is within rounding of the edge of a negative Clayton's support
                compared += 1
                assert (abs(found - want) <= room + 1e3 * eps * (1 + abs(want))).all(), (
                    theta,
                    point,
                )
    assert compared >= 1.5 * len(u) * len(thetas)  # of two for each point and theta
    close(x[:, 0, 0], special.logit(u[:, 0, 0]), 100 * eps, 100 * eps)


@families
def test_draws_fill_each_box_as_the_cdf_says(name, dim):
    thetas, cuts = THETAS[name, dim], [0.01, 0.3, 0.6, 0.99]
    u = np.asarray(getattr(js.copula, name)(thetas, dim).sample(key(), 2 * 10**5))
    assert ((u > 0) & (u < 1)).all()
    for j, theta in enumerate(thetas):
        assert_law(u[:, j, -1], stats.uniform())
        grid = np.array(
            [[reference.cdf(name, theta, [a, b]) for b in [*cuts, 1]] for a in [*cuts, 1]]
        )
        masses = np.diff(np.diff(np.pad(grid, (1, 0)), axis=0), axis=1)
        counts = np.histogram2d(u[:, j, 0], u[:, j, -1], [0, *cuts, 1])[0]
        assert_counts(counts.ravel(), np.maximum(masses, 1e-15).ravel())
        assert_mean((u[:, j] < 0.7).all(-1), reference.cdf(name, theta, [0.7] * dim))


@pytest.mark.parametrize("df", [slow(0.05), slow(1), 4, slow(1e6), slow(np.inf), None])
@float64_is_slow
def test_elliptical_copulas(df, dtype):
    copula = js.copula.gaussian(CORR) if df is None else js.copula.student(CORR, df)
    normal = df in (None, np.inf)
    whole = (
        stats.multivariate_normal(cov=CORR) if normal else stats.multivariate_t(shape=CORR, df=df)
    )
    single, u = (
        stats.norm() if normal else stats.t(df),
        np.random.default_rng(0).uniform(0.002, 0.998, (50, 3)),
    )
    t, tolerance = single.ppf(u), 3e-4 if dtype is np.float32 else 1e-7
    close(copula.log_prob(u), whole.logpdf(t) - single.logpdf(t).sum(-1), tolerance, tolerance)

    w = np.empty_like(u)
    for k in range(3):
        spread = 1 if normal else np.sqrt((df + (w[:, :k] ** 2).sum(1)) / (df + k))
        w[:, k] = spread * (single if normal else stats.t(df + k)).ppf(u[:, k])
    close(copula.from_uniform(u), single.cdf(w @ np.linalg.cholesky(CORR).T), tolerance)

    drawn = np.asarray(copula.sample(key(), 2 * 10**5))
    assert_law(drawn[:, 2], stats.uniform())
    assert_mean((drawn[:, :2] < 0.5).all(1), 0.25 + np.arcsin(0.6) / (2 * np.pi))
    theirs = single.cdf(whole.rvs(2 * 10**5, random_state=0))
    assert stats.ks_2samp(drawn.max(1), theirs.max(1)).pvalue > 1e-6


@pytest.mark.quick
def test_claytons_rank_correlation_and_lower_corner():
    u = np.asarray(js.copula.clayton(2).sample(key(), 2 * 10**5))
    assert_mean((u < 0.01).all(1), 0.00707124)
    assert_mean(np.sign(u[::2] - u[1::2]).prod(1), 0.5)  # Kendall's tau, from independent pairs


def test_near_perfect_correlation_and_far_upper_tails():
    law = js.joint([js.Normal(), js.Exponential()], js.copula.gaussian(1 - 1e-9))
    x = np.asarray(law.from_uniform([[1 - 1e-14, 0.5], [0.5, 0.975]]), float)
    close(x[0], [stats.norm.isf(1 - (1 - 1e-14)), -np.log(1 - (1 - 1e-14))], 1e-5)
    close(x[1, 1] - np.log(2), np.sqrt(2e-9) * 1.959964 * np.sqrt(2 / np.pi), 0.01)


BUILDS = {
    "gaussian": (js.copula.gaussian, [0, 0.7]),
    "student": (lambda df: js.copula.student(0.5, df), [1.5, 6]),
    "clayton": (lambda a: js.copula.clayton(a, 3), [0, 2]),
    "gumbel": (lambda a: js.copula.gumbel(a, 3), [1, 2]),
    "frank": (lambda a: js.copula.frank(a, 3), [0, 5]),
    "frank-negative": (js.copula.frank, [-4, -1e-3]),
}


@pytest.mark.parametrize("name", cases(BUILDS, in_ci=["gaussian", "clayton", "gumbel", "frank"]))
@pytest.mark.thinned(4, start=1)
def test_gradients_are_the_scores_even_at_independence(name):
    build, at = BUILDS[name]
    # Gumbel's score at independence has a variance only if its factor is 0 in the top corner.
    baseline = 1 if name == "gumbel" else 0.15

    def payoff(u):
        return (u[..., 0] * u[..., -1]) ** 2

    def both(a):
        u = build(a).sample(key(), 2 * 10**5)
        v = build(a).from_uniform(js.random.uniform(jax.random.key(1), u.shape))
        fixed = jax.lax.stop_gradient(u)
        return payoff(u), payoff(v), build(a).log_prob(fixed) * (payoff(fixed) - baseline)

    for drawn, inverted, score in zip(
        *jax.jit(jax.vmap(jax.jacfwd(both)))(jnp.array(at, float)), strict=True
    ):
        assert_mean(drawn - score, 0)
        assert_mean(drawn - inverted, 0)
    assert np.isfinite(jax.jit(jax.grad(lambda a: sum(both(a)).mean()))(float(at[0])))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: js.copula.gaussian([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]),
            "least eigenvalue is -0.8",
        ),
        (lambda: js.copula.gaussian([[2, 0], [0, 1]]), "1 on its diagonal, got 2"),
        (lambda: js.copula.gaussian([[1, 0.5], [0.1, 1]]), "symmetric"),
        (lambda: js.copula.gaussian([[1, np.nan], [np.nan, 1]]), "finite"),
        (lambda: js.copula.gaussian([0.5, 0.2]), "square"),
        (lambda: js.copula.student(0.5, 0), "df must be positive"),
        (lambda: js.copula.clayton(-0.6, 3), r"\(-0.5, inf\)"),
        (lambda: js.copula.gumbel(0.9), r"\[1, inf\)"),
        (lambda: js.copula.frank(-1, 3), "at least 0"),
        (lambda: js.copula.frank(1, 1), "dim"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_bad_traced_parameter_marks_its_own_draws():
    def draws(a):
        return jnp.stack([js.copula.gaussian(a).sample(key()), js.copula.clayton(a).sample(key())])

    u = jax.jit(jax.vmap(draws))(jnp.array([0.5, -1.5]))
    assert np.isfinite(u[0]).all() and np.isnan(u[1]).all()
    gaussian = checkify.checkify(jax.jit(lambda a: js.copula.gaussian(a).sample(key())))
    assert "positive definite" in gaussian(-1.5)[0].get()
