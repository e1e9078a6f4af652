"""Samplers of directions, matrices and correlated vectors, and how they factor a covariance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import integrate, special, stats

from jaxsim import random
from jaxsim.random import _truncated_multivariate_normal as boxed
from tests.support.cases import float64_is_slow
from tests.support.keys import key
from tests.support.laws import assert_law, assert_mean

N = 10**5
close = np.testing.assert_allclose
CORRELATION = np.array([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]])


def tabled(grid, log_density):
    sums = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    return lambda x: np.interp(x, grid, sums / sums[-1])


@pytest.mark.unoptimised
@pytest.mark.parametrize("xp", [np, jnp])
def test_a_covariance_is_judged_at_each_coordinate_s_scale(xp):
    def draws(cov):
        return np.asarray(
            random.multivariate_normal(key(), np.zeros(3), xp.asarray(cov), (N,), method="eigh")
        )

    deviations = np.array([1, 1e4, 0.01])
    close(
        np.cov((draws(CORRELATION * np.outer(deviations, deviations)) / deviations).T),
        CORRELATION,
        atol=0.025,
    )
    assert (draws(np.diag([1.0, 0, 4]))[:, 1] == 0).all()
    for bad in np.diag([1e7, -4, 1]), np.array([[1e6, 0, 0], [0, 1e-9, 2e-9], [0, 2e-9, 1e-9]]):
        if xp is np:
            with pytest.raises(ValueError, match="semi-definite"):
                draws(bad)
        else:
            assert np.isnan(draws(bad)).all()


@pytest.mark.unoptimised
@pytest.mark.parametrize(("points", "noise"), [(20, 1e-3), (20, 1e-4), (3, 0.0), (8, 1e-6)])
@pytest.mark.thinned(2)
def test_the_rounding_of_a_gaussian_process_posterior_is_let_through(points, noise):
    def kernel(a, b):
        return jnp.exp(-((a[:, None] - b[None]) ** 2) / (2 * 0.3**2))

    seen, new = jnp.linspace(0, 1, points), jnp.linspace(0, 1, 50)
    cross = kernel(seen, new)
    cov = kernel(new, new) - cross.T @ jnp.linalg.solve(
        kernel(seen, seen) + noise * jnp.eye(points), cross
    )
    for given in cov, np.asarray(cov):
        x = random.multivariate_normal(key(), np.zeros(50), given, (N,), method="svd")
        close(np.var(x, 0), np.diag(cov), 0.05, 1e-6)


@pytest.mark.unoptimised
def test_the_gradient_in_a_covariance_with_equal_eigenvalues():
    def moment(rho):
        cov = jnp.array([[1, rho], [rho, 4]])
        return (
            random.multivariate_normal(key(), jnp.zeros(2), cov, (N,), method="eigh").prod(1).mean()
        )

    close(jax.jit(jax.grad(moment))(0.0), 1, 0.03)


@pytest.mark.parametrize("d", [2, 3, 1000])
@float64_is_slow
@pytest.mark.thinned(3)
def test_vonmises_fisher(d, dtype):
    mean = np.random.default_rng(d).normal(size=d)
    across = np.linalg.qr(np.c_[mean, np.eye(d)])[0][:, 1]
    grid = np.geomspace(1e-9, np.pi - 1e-9, 10**6)
    for i, kappa in enumerate([0, 0.5, 30, 1e6]):
        own = jax.random.fold_in(key(), i)
        x = np.asarray(random.vonmises_fisher(own, mean, kappa, (N // (1 + d // 250),)), float)
        close(np.linalg.norm(x, axis=1), 1, 2e-6)
        along = x @ mean / np.linalg.norm(mean)
        sine = np.linalg.norm(x - np.outer(along, mean / np.linalg.norm(mean)), axis=1)
        law = tabled(grid, (d - 2) * np.log(np.sin(grid)) - 2 * kappa * np.sin(grid / 2) ** 2)
        assert_law(np.arctan2(sine, along), law)
        assert_mean(x @ across / sine, 0)
        if d > 2:
            assert_law((1 + x @ across / sine) / 2, stats.beta(d / 2 - 1, d / 2 - 1))


@pytest.mark.unoptimised
@pytest.mark.parametrize("d", [2, 40])
@pytest.mark.thinned(2)
def test_the_gradient_of_vonmises_fisher(d):
    kappa, axis = np.array([0.5, 30, 1e4]), np.eye(d)[1]

    def total(mean, kappa):
        return random.vonmises_fisher(key(), mean, kappa)[..., :2].sum()

    wide = jnp.tile(axis, (5000, 3, 1)), jnp.tile(kappa, (5000, 1))
    by_mean, by_kappa = jax.jit(jax.grad(total, (0, 1)))(*wide)
    length = special.ive(d / 2, kappa) / special.ive(d / 2 - 1, kappa)
    for i in range(3):
        assert_mean(by_mean[:, i, 0], length[i])
        assert_mean(by_kappa[:, i], (1 - length**2 - (d - 1) * length / kappa)[i])


@pytest.mark.parametrize("d", [3, 10])
@pytest.mark.thinned(2)
def test_wishart(d):
    root, dfs = np.random.default_rng(0).normal(size=(d, 2 * d)), [d - 0.95, d + 0.5, 1e5]
    scale, v = root @ root.T, np.cos(np.arange(d))
    x = np.asarray(random.wishart(key(), dfs, scale, (N // 4, 3)), float)
    np.testing.assert_array_equal(x, x.mT)
    for i, df in enumerate(dfs):
        assert_law(v @ x[:, i] @ v / (v @ scale @ v), stats.chi2(df))
        assert_mean(
            (x[:, i, 0, 1] - df * scale[0, 1]) ** 2,
            df * (scale[0, 1] ** 2 + scale[0, 0] * scale[1, 1]),
        )
    assert_law(
        1 / (v @ np.linalg.inv(x[:, 1]) @ v / (v @ np.linalg.inv(scale) @ v)), stats.chi2(1.5)
    )


def test_lkj_cholesky():
    etas = [0.05, 0.6, 1, 1e4]
    x = np.asarray(random.lkj_cholesky(key(), 4, etas, (N, 4)), float)
    assert (np.triu(x, 1) == 0).all() and (np.diagonal(x, 0, 2, 3) > 0).all()
    close((x * x).sum(-1), 1, 1e-6)
    for i, eta in enumerate(etas):
        for a, b in (0, 1), (2, 3):
            assert_law((1 + (x[:, i, a] * x[:, i, b]).sum(-1)) / 2, stats.beta(eta + 1, eta + 1))
    assert_law(x[:, 1, 3, 3] ** 2, stats.beta(0.6, 1.5))


@pytest.mark.unoptimised
def test_the_gradients_of_random_matrices():
    def wishart(df, s):
        return (
            random.wishart(key(), df, s[:, None, None] * np.float32(CORRELATION)[None])[:, 2, 2]
            ** 2
        ).sum()

    by_df, by_scale = jax.jit(jax.grad(wishart, (0, 1)))(jnp.full(N // 4, 2.5), jnp.ones(N // 4))
    assert_mean(by_df, 7)  # of df (df + 2) s**2
    assert_mean(by_scale, 22.5)
    lkj = jax.grad(lambda eta: (random.lkj_cholesky(key(), 3, eta)[:, 2, 0] ** 2).sum())
    assert_mean(jax.jit(lkj)(jnp.full(N // 4, 0.5)), -2 / 9)  # of 1 / (2 eta + 2)


def common_factor(rho, lower, upper):
    """The CDF of the first of normals with equal correlations in a box, given their common factor."""
    z, x = (
        np.linspace(-10, 14, 1201)[:, None],
        np.linspace(max(lower[0], -9), min(upper[0], 14), 4001),
    )
    a, b = ((v[1:] - rho**0.5 * z) / (1 - rho) ** 0.5 for v in (lower, upper))
    others = np.where(a > 0, special.ndtr(-a) - special.ndtr(-b), special.ndtr(b) - special.ndtr(a))
    density = (
        stats.norm.pdf(z)
        * others.prod(1, keepdims=True)
        * stats.norm.pdf(x, rho**0.5 * z, (1 - rho) ** 0.5)
    )
    return tabled(x, np.log(density.sum(0) + 1e-300))


@float64_is_slow
def test_truncated_multivariate_normal(dtype):
    ones, mean, sizes = np.ones(20), np.arange(20.0), np.geomspace(0.1, 1e3, 20)
    for i, (rho, lower, upper) in enumerate(
        [
            (0.5, 3.6 * ones, np.inf * ones),  # a box of probability 1e-10
            (0.95, -np.inf * ones, np.r_[np.inf, np.linspace(-6, 1, 19)]),
            (0.3, np.linspace(-1, 2, 20), np.linspace(-1, 2, 20) + np.geomspace(3, 1e-3, 20)),
            (0.9, -np.inf * ones, np.inf * ones),
        ]
    ):
        cov = (rho + (1 - rho) * np.eye(20)) * np.outer(sizes, sizes)
        bounds = mean + lower * sizes, mean + upper * sizes
        x = np.asarray(
            random.truncated_multivariate_normal(
                jax.random.fold_in(key(), i), mean, cov, *bounds, (N,)
            )
        )
        assert ((x >= bounds[0].astype(dtype)) & (x <= bounds[1].astype(dtype))).all()
        for j in 0, 7:
            law = common_factor(rho, np.roll(lower, -j), np.roll(upper, -j))
            assert_law((x[:, j] - mean[j]) / sizes[j], law)
        assert abs(np.corrcoef(x[1:, 0], x[:-1, 0])[0, 1]) < 5 / N**0.5


@pytest.mark.unoptimised
def test_a_box_and_a_covariance_for_each_slot():
    covs = np.array([[[1, rho], [rho, 1]] for rho in (-0.9, 0.9)])
    x = np.asarray(
        random.truncated_multivariate_normal(
            key(), 0, covs, [[0, 0], [-np.inf, 0]], np.inf, (N // 4, 2)
        )
    )
    grid = np.linspace(-8, 8, 16001)
    for i, rho in enumerate((-0.9, 0.9)):
        own = grid[grid >= 0] if i == 0 else grid
        assert_law(x[:, i, 0], tabled(own, special.log_ndtr(rho * own / 0.19**0.5) - own**2 / 2))


@pytest.mark.unoptimised
def test_a_cap_that_is_reached_is_reported(monkeypatch):
    monkeypatch.setattr(
        boxed, "_trial", lambda _, source, row: jnp.full(source.shape, np.nan, source.dtype)
    )

    def draws(k):
        return random.truncated_multivariate_normal(k, 0, np.eye(7), 0, 1, (11,))

    with pytest.warns(RuntimeWarning, match="11 draws are NaN"):
        assert np.isnan(draws(key())).all()
    assert "ran out of attempts" in jax.jit(checkify.checkify(draws))(key())[0].get()


@pytest.mark.parametrize(
    "call",
    [
        lambda v: random.polyagamma(key(), 1, v),
        lambda v: random.truncated_multivariate_normal(key(), v, np.eye(1), 0, 1)[0],
    ],
)
def test_a_gradient_that_would_be_biased_is_refused(call):
    with pytest.raises(ValueError, match="no gradient"):
        jax.eval_shape(jax.grad(call), 1.0)


def test_a_box_that_is_far_or_narrow_keeps_its_digits():
    def draws(*given):
        return np.asarray(random.truncated_multivariate_normal(key(), *given, (N // 4,)), float)

    for upper in 2, np.inf:
        x = draws(0, [[1, -0.9999], [-0.9999, 1]], 1, upper)
        for own in x.T:
            close([own.mean() - 1, own.std()], 1e-4, 0.04)
    assert_law(draws(-1e4, np.eye(2), 0, np.inf), stats.expon(0, 1e-4))
    assert_law(draws(3, np.eye(2), 0, 1e-6), stats.uniform(0, 1e-6))


def test_forward_derivatives_beside_arrays_with_an_unusual_layout():
    x, slope = jax.jvp(lambda eta: random.lkj_cholesky(key(), 3, eta, (N // 4,)), (0.5,), (1.0,))
    assert_mean(2 * x[:, 2, 0] * slope[:, 2, 0], -2 / 9)


@pytest.mark.unoptimised
def test_empty_parameters():
    assert random.vonmises_fisher(key(), jnp.ones(3), jnp.ones(0)).shape == (0, 3)
    assert random.truncated_multivariate_normal(
        key(), jnp.ones((0, 2)), jnp.eye(2), 0, 1
    ).shape == (0, 2)
