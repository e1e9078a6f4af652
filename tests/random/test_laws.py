import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from jaxsim import random
from jaxsim._core.bits import Source
from jaxsim.random import _count_kernels as kernels
from jaxsim.random import _vonmises
from tests.random.references import GenInvGauss
from tests.random.registry import ROWS, draw
from tests.support.cases import float64_is_slow, slow
from tests.support.keys import key
from tests.support.laws import N, assert_counts, assert_law, assert_mean


def as_stored(parameters, dtype):
    return {k: v if isinstance(v, int) else float(dtype(v)) for k, v in parameters.items()}


# Between them these use every part of the engine that has its own code for float64.
IN_CI_AS_FLOAT64 = ["uniform", "normal", "exponential", "gamma", "poisson", "binomial"]


@pytest.mark.parametrize(
    ("dtype", "name"),
    [pytest.param(np.float32, name, id=f"f32-{name}") for name in ROWS]
    + [
        (pytest.param if name in IN_CI_AS_FLOAT64 else slow)(np.float64, name, id=f"f64-{name}")
        for name in ROWS
    ],
    indirect=["dtype"],
)
def test_law(name, dtype):
    for i, parameters in enumerate(ROWS[name].regimes):
        x = draw(name, jax.random.fold_in(key(), i), (N,), **parameters)
        assert_law(x, ROWS[name].law(**as_stored(parameters, dtype)))


@pytest.mark.parametrize("name", ["gamma", "geometric", "poisson", "binomial", "negative_binomial"])
@float64_is_slow
@pytest.mark.thinned(2)
def test_law_with_parameters_for_each_slot(name, dtype):
    regimes = ROWS[name].regimes
    columns = {k: [r[k] for r in regimes] for k in regimes[0]}
    x = np.asarray(draw(name, key(), (N, len(regimes)), **columns))
    for column, parameters in zip(x.T, regimes, strict=True):
        assert_law(column, ROWS[name].law(**as_stored(parameters, dtype)))


@pytest.mark.parametrize(
    "name", ["uniform", "exponential", "normal", "bernoulli", "truncated_normal", "poisson"]
)
def test_law_of_short_vectors_under_vmap(name):
    """Small calls have a layout of their own, and neighbours in them share a block of bits."""
    regimes = [{"p": 0.3}, {"p": 1e-3}] if name == "bernoulli" else ROWS[name].regimes
    law = stats.bernoulli if name == "bernoulli" else ROWS[name].law
    sample = jax.jit(jax.vmap(lambda k, p: draw(name, k, (3,), **p), (0, None)))
    for i, parameters in enumerate(regimes):
        x = np.asarray(sample(random.split(random.fold_in(key(), i), N // 3), parameters))
        twin = law(**as_stored(parameters, np.float32))
        assert_law(x.astype(int) if name == "bernoulli" else x, twin)
        cut = np.float32(twin.ppf(0.3))
        low = x.astype(float) <= cut
        both = low.mean(0)[:2].prod()
        assert_counts(np.bincount(low[:, 0] & low[:, 1], minlength=2), [1 - both, both])


@pytest.mark.quick
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.floats(-2, 6), st.floats(-4, -0.01), st.integers(0, 2**31 - 1))
def test_laws_at_any_parameters(log_size, log_p, seed):
    size, p = float(np.float32(10**log_size)), float(np.float32(10**log_p))
    assert_law(random.gamma(random.key(seed), size, (N,)), stats.gamma(size))
    assert_law(random.poisson(random.key(seed), size, (N,)), stats.poisson(size))
    n = int(100 * size)
    assert_law(random.binomial(random.key(seed), n, p, (N,), int), stats.binom(n, p))


def hat(a, b, x):
    """The density of Hörmann's proposal at x from its centre."""
    x = np.abs(x)
    middle = 2 * a + b / 2 + x
    u = (middle - np.sqrt(middle**2 - 2 * b * x)) / (2 * b)
    return 1 / (a / (0.5 - u) ** 2 + b)


def assert_covered(law, constants):
    a, b, shift, scale = constants
    k = np.arange(max(0, int(law.mean() - 9 * law.std())), law.mean() + 12 * law.std())
    x = k - law.mean() - shift
    assert (law.pmf(k) <= scale * np.minimum(hat(a, b, x), hat(a, b, x + 1))).all(), law.args


def test_hats_cover_the_masses():
    for mean in np.r_[np.arange(10, 40, 0.05), np.geomspace(40, 1e7, 60)]:
        assert_covered(stats.poisson(mean), kernels.poisson_hat(mean**0.5))
    for n in np.r_[20:50, np.geomspace(50, 1e7, 20).astype(int)]:
        for p in np.geomspace(10 / n, 0.5, 40):
            assert_covered(stats.binom(n, p), kernels.binomial_hat((n * p * (1 - p)) ** 0.5, p))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("poisson", {"lam": 1e8}),
        ("binomial", {"n": 10**8, "p": 0.3}),
        ("binomial", {"n": 2 * 10**9 + 1, "p": 0.75}),
        ("geometric", {"p": 1e-8}),
    ],
)
def test_large_counts_keep_their_last_digits(name, parameters):
    x, law = (
        np.asarray(draw(name, key(), (N,), **parameters)),
        ROWS[name].law(**as_stored(parameters, np.float32)),
    )
    assert_counts(np.bincount(x % 16), np.full(16, 1 / 16))
    assert_mean((x - law.mean()) ** 2, law.var())


@pytest.mark.parametrize("shape", [(3,), (N,)])
def test_degenerate_counts(shape):
    for name, parameters, value in [
        ("poisson", {"lam": 0.0}, 0),
        ("poisson", {"lam": 1e12}, 2**31 - 1),
        ("poisson", {"lam": 3e38}, 2**31 - 1),
        ("binomial", {"n": 9, "p": 0.0}, 0),
        ("binomial", {"n": 2**24 + 1, "p": 1.0}, 2**24 + 1),
        ("binomial", {"n": 0, "p": 0.4}, 0),
        ("geometric", {"p": 1.0}, 1),
        ("geometric", {"p": 1e-20}, 2**31 - 1),
        ("geometric", {"p": 1e-60}, 2**31 - 1),
        ("negative_binomial", {"n": 2.0, "p": 1.0}, 0),
        ("negative_binomial", {"n": 2.0, "p": 1e-30}, 2**31 - 1),
    ]:
        assert (draw(name, key(), shape, **parameters) == value).all(), (name, parameters)


@pytest.mark.unoptimised
def test_narrow_dtypes_saturate():
    assert random.poisson(key(), 1000.0, dtype=np.int8) == 127
    x = np.asarray(random.poisson(key(), 2.0**32, (1000,), np.uint32))
    assert x.min() > 2**32 - 10**6 and 400 < (x == 2**32 - 1).sum() < 600


def test_binomial_ends_at_the_highest_bits(monkeypatch):
    ones = jnp.full(1, 2**32 - 1, np.uint32)
    monkeypatch.setattr(kernels.Source, "bits", lambda self: kernels.variates.Words(ones, ones))
    source = kernels.Source.create(key(), (1,), np.float32)
    count = sum(jax.jit(lambda n, p: kernels.binomial(source, n, p, 1 - p))(1.6e7, 3.14e-10))
    assert count.item() == np.argmax(stats.binom.sf(np.arange(20), 1.6e7, 3.14e-10) < 2.0**-65)


@pytest.mark.quick
def test_bernoulli():
    for p in 0.0, 1e-4, 0.5, 0.9, 1.0:
        assert_counts(np.bincount(random.bernoulli(key(), p, (N,)), minlength=2), [1 - p, p])


@pytest.mark.parametrize("kappa", [0.3, 2.0, 50.0])
def test_vonmises_accepts_at_the_rate_of_best_and_fisher(kappa):
    """A bias of a few percent in the acceptance hardly moves the draws' distribution."""
    tau = 1 + np.sqrt(1 + 4 * kappa**2)
    rho = (tau - np.sqrt(2 * tau)) / (2 * kappa)
    hat = 2 * rho / kappa * np.exp(kappa * (1 + rho**2) / (2 * rho) - 1)
    trials = jax.jit(lambda k, c: _vonmises._trial(Source.create(k, (N,), np.float32), c))
    assert_mean(~np.isnan(trials(key(), kappa)), (1 - rho**2) * special.i0(kappa) / hat)


def test_rare_events_have_their_rates():
    """4e8 draws: a 23-bit uniform would give 48 true, and none of the others."""

    @jax.jit
    def count(key):
        events = (
            random.bernoulli(random.clone(key), 1e-10, (10**7,)),
            random.exponential(random.clone(key), (10**7,)) > 16,
            abs(random.normal(random.clone(key), (10**7,))) > 5.5,
            # These happen often enough to show a rate that is off by a quarter, or is 0.
            random.bernoulli(random.clone(key), 1e-6, (10**7,)),
            random.exponential(random.clone(key), (10**7,)) > 13.8,
            abs(random.normal(random.clone(key), (10**7,))) > 4.9,
        )
        return jnp.stack([e.sum() for e in events])

    seen = sum(np.asarray(count(k)) for k in random.split(key(), 40))
    rates = np.array([1e-10, 1.125e-7, 3.8e-8, 1e-6, np.exp(-13.8), 2 * stats.norm.sf(4.9)])
    low, high = stats.poisson.interval(1 - 1e-5, 4e8 * rates)
    assert (low <= seen).all() and (seen <= high).all() and low[1:].min() > 0


def test_half_precision_normal_is_symmetric_with_tails():
    x = np.asarray(random.normal(key(), (N,), jnp.bfloat16), np.float32)
    assert x.min() < -4.2 and x.max() > 4.2
    assert_mean(x**3, 0)
    assert random.uniform(key(), (N,), jnp.bfloat16).max() < 1


@pytest.mark.unoptimised
def test_a_truncated_normal_draw_moves_smoothly_with_its_bounds(dtype):
    """Through symmetric bounds, and from the plain quantile to the one for a far tail."""
    lower = np.array([[-2.001, -1.999], [3.71, 3.73], [-np.inf, -np.inf]], dtype)
    upper = np.array([[2, 2], [np.inf, np.inf], [-3.71, -3.73]], dtype)
    draws = jax.jit(lambda a, b: random.truncated_normal(key(), a, b, (100, 3)))
    np.testing.assert_allclose(*map(draws, lower.T, upper.T), atol=0.021)


def test_complex_normal():
    z = np.asarray(random.normal(key(), (N,), np.complex64))
    assert_law(abs(z) ** 2, stats.expon())


def test_beta_with_vanishing_shapes_is_a_coin():
    x = np.asarray(random.beta(key(), 2e-38, 6e-38, (N,)))
    assert_counts([(x == 0).sum(), (x == 1).sum()], [0.75, 0.25])


def test_gamma_derivative_holds_the_cdf_fixed(dtype):
    a = jnp.repeat(jnp.array([0.1, 0.9, 1.0, 2.5, 30.0, 1e4], dtype), 500)
    x, slope = jax.jvp(lambda a: random.gamma(key(), a), (a,), (jnp.ones_like(a),))
    a, x, slope = (np.asarray(v, np.float64)[np.asarray(x) > 1e-30] for v in (a, x, slope))
    h, low = 1e-5 * np.minimum(a, a**0.5), x < a
    tail = np.where(
        low,
        special.gammainc(a + h, x) - special.gammainc(a - h, x),
        special.gammaincc(a - h, x) - special.gammaincc(a + h, x),
    )
    np.testing.assert_allclose(
        slope, -tail / (2 * h) / stats.gamma.pdf(x, a), rtol=1e-4 if dtype is np.float32 else 1e-7
    )


def test_loggamma_gradient_at_small_shapes():
    gradient = jax.jit(jax.grad(lambda a: random.loggamma(key(), a).sum()))
    assert_mean(gradient(jnp.full(N, 0.01)), special.polygamma(1, 0.01))
    assert np.isfinite(gradient(jnp.full(N, 1e-36))).all()


@pytest.mark.parametrize(
    "name", [n for n, row in ROWS.items() if row.bad and row.moments and not row.counts]
)
@pytest.mark.unoptimised
@pytest.mark.thinned(3)
def test_gradient_of_the_second_moment(name):
    row, n = ROWS[name], N
    point = row.regimes[0]
    wide = {k: jnp.full(n, v) for k, v in point.items()}
    gradient = jax.jit(jax.grad(lambda p: (draw(name, key(), (n,), **p) ** 2).sum()))(wide)
    for k, v in point.items():
        up, down = (row.law(**{**point, k: v + h}).moment(2) for h in (1e-3, -1e-3))
        assert_mean(gradient[k], (up - down) / 2e-3)


@pytest.mark.unoptimised
def test_second_derivative_of_gamma_draws():
    def first(a):
        return jax.grad(lambda a: (random.gamma(key(), a) ** 2).sum())(a)

    a = jnp.repeat(jnp.array([0.4, 6.0]), 100_000)
    for second in jax.jit(lambda a: jax.jvp(first, (a,), (jnp.ones_like(a),))[1])(a).reshape(2, -1):
        assert_mean(second, 2)  # the second moment is a (a + 1)


def test_zipf_keeps_its_digits_and_saturates():
    x = np.asarray(random.zipf(key(), 1.0625, (N,)))
    assert_counts(np.bincount(x[(x > 2**26) & (x < 2**31 - 1)] % 16), np.full(16, 1 / 16))
    beyond = special.zeta(1.0625, 2**31 - 1) / special.zeta(1.0625)
    assert_counts(np.bincount(x == 2**31 - 1), [1 - beyond, beyond])


@pytest.mark.unoptimised
def test_hypergeometric_extremes():
    good, bad, n = np.array(
        [
            (0, 0, 0),
            (5, 0, 3),
            (0, 5, 3),
            (4, 3, 7),
            (4, 3, 0),
            (10**9, 10**9, 10**9),
            (5 * 10**8, 5 * 10**8 + 1, 10**9),
        ]
    ).T
    x = np.asarray(random.hypergeometric(key(), good, bad, n, (10**5, 7)))
    assert (x[:, :5] == [0, 3, 0, 4, 0]).all()
    assert_mean((x[:, 5] - 5e8) ** 2, 1.25e8)
    assert_counts(np.bincount(x[:, 6] - (5 * 10**8 - 1)), [0.5, 0.5])


@pytest.mark.unoptimised
def test_noncentral_f_where_its_gamma_variates_underflow():
    x = np.asarray(random.noncentral_f(key(), 0.01, 0.01, 0.0, (4000,)))
    assert_counts(np.bincount(x > 1), [0.5, 0.5])


@pytest.mark.unoptimised
def test_noncentral_derivatives_that_are_lost_are_nan():
    def total(df, nonc):
        return random.noncentral_chisquare(key(), df, nonc).sum()

    by_df, by_nonc = jax.jit(jax.grad(total, (0, 1)))(jnp.array([0.5, 1, 2]), jnp.ones(3))
    assert np.isnan([by_df, by_nonc]).tolist() == [[False, True, False], [True, False, False]]


def test_stable_near_one():
    """Against the characteristic function, once the shift is taken off."""
    for alpha, beta in (1 - 1e-3, 1.0), (1 + 1e-4, -0.5), (1 + 1e-5, 0.2), (1 - 1e-9, 1e-7):
        beta, e = float(np.float32(beta)), 1 - alpha
        shift = beta / np.tan(np.pi * e / 2)
        x = np.asarray(random.stable(key(), alpha, beta, (N,)), float) - shift
        for t in 0.1, 1.0:
            exact = np.exp(-(t**alpha) + 1j * shift * t * np.expm1(-e * np.log(t)))
            assert_mean(np.cos(t * x), exact.real)
            assert_mean(np.sin(t * x), exact.imag)


@pytest.mark.unoptimised
def test_the_gradient_of_stable():
    def exact(alpha, beta):
        return np.exp(-(0.5**alpha) * (1 - 1j * beta * np.tan(np.pi * alpha / 2))).real

    gradient = jax.jit(jax.grad(lambda p: jnp.cos(random.stable(key(), *p) / 2).sum()))
    for at in np.array([[1.9, 0.5], [1.7, -0.9]]):
        for found, h in zip(gradient(jnp.tile(at[:, None], N)), 1e-5 * np.eye(2), strict=True):
            assert_mean(found, (exact(*at + h) - exact(*at - h)) / 2e-5)
    assert np.isnan(gradient(jnp.tile(jnp.array([[1, 2], [0.5, 0]]), N // 2))[0]).all()


@pytest.mark.unoptimised
def test_the_derivative_of_geninvgauss_holds_the_cdf_fixed():
    at = np.array([(0, 1e-6), (-0.5, 1e-6), (3, 1e4), (-20, 0.5)]).T
    wide = jnp.tile(at[:, None], (1, 500, 1))
    x, pull = jax.vjp(jax.jit(lambda v: jnp.log(random.geninvgauss(key(), *v))), wide)
    slopes = np.asarray(pull(jnp.ones_like(x))[0])
    for i, (p, b) in enumerate(at.T):
        level = np.clip(GenInvGauss(p, b).cdf(np.exp(np.float64(x[:, i]))), 0, 1)
        for slope, h in zip(slopes, np.diag([1e-3, 1e-3 * b]), strict=True):
            laws = GenInvGauss(p + h[0], b + h[1]), GenInvGauss(p - h[0], b - h[1])
            up, down = (np.interp(level, law.levels, law.logs) for law in laws)
            exact = (up - down) / (2 * h.sum())
            np.testing.assert_allclose(slope[:, i], exact, 0.01, 0.003 * abs(exact).max())


def test_polyagamma_of_many_terms_and_of_none():
    b, c = np.array([0, 16, 17, 300, 20_000]), np.array([1, 2, 1e30, 0.5, 4])
    x = np.asarray(
        jax.lax.map(lambda k: random.polyagamma(k, b, c), random.split(key(), 300)), float
    )
    assert (x[:, 0] == 0).all()
    np.testing.assert_allclose(x[:, 2], 17 / 2e30, 1e-5)
    for i in 1, 3, 4:
        mean = b[i] * np.tanh(c[i] / 2) / (2 * c[i])
        assert_mean(x[:, i], mean)
        assert_mean(
            (x[:, i] - mean) ** 2,
            b[i] * (np.sinh(c[i]) - c[i]) / (4 * c[i] ** 3 * np.cosh(c[i] / 2) ** 2),
        )


def test_gamma_has_its_variance_to_a_thousandth():
    """An error in the acceptance test narrows the law by too little for a test of fit to see."""
    a, n = 100.0, 2**25
    draws = np.asarray(random.gamma(key(), a, (n,)))
    variance = np.square(draws - np.float32(a)).mean(dtype=np.float64)
    assert abs(variance / a - 1) < 4 * np.sqrt((2 + 6 / a) / n)
