"""Other libraries, inside `random.installed()` and outside it. Each program is a function of a key."""

import importlib.util
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

import jaxsim as js
from benchmarks.harness import Case, Jitted
from benchmarks.programs import Program


def _hierarchical_model(seen: Array | None = None) -> None:
    import numpyro
    from numpyro import distributions

    precision = numpyro.sample("precision", distributions.Gamma(3.0, 1.0))
    with numpyro.plate("groups", 50):
        effect = numpyro.sample("effect", distributions.Normal(1, precision**-0.5))
        numpyro.sample("count", distributions.Poisson(jnp.exp(effect)), obs=seen)


def numpyro_predictive() -> Program:
    from numpyro.infer import Predictive

    return Predictive(_hierarchical_model, num_samples=4000, parallel=True)


def numpyro_svi() -> Program:
    from numpyro import infer, optim

    guide = infer.autoguide.AutoNormal(_hierarchical_model)
    svi = infer.SVI(_hierarchical_model, guide, optim.Adam(0.01), infer.Trace_ELBO(16))
    seen = jnp.arange(50) % 7
    start = svi.init(jax.random.key(0), seen)

    def fit(key: Array) -> object:
        first = start._replace(rng_key=key)
        return lax.scan(lambda state, _: svi.update(state, seen), first, length=500)[1]

    return fit


def blackjax_random_walk() -> Program:
    import blackjax

    kernel = blackjax.additive_step_random_walk.normal_random_walk(lambda x: -x @ x / 2, 0.75)

    def chain(key: Array) -> Array:
        start = kernel.init(jnp.zeros(10))
        keys = jax.random.split(key, 500)
        return lax.scan(lambda state, k: (kernel.step(k, state)[0], None), start, keys)[0].position

    return lambda key: jax.vmap(chain)(jax.random.split(key, 256))


def diffrax_sde() -> Program:
    import diffrax

    def path(key: Array) -> Array:
        noise = diffrax.VirtualBrownianTree(0.0, 1.0, 2.0**-8, (), key)
        terms: diffrax.AbstractTerm = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, args: -y),
            diffrax.ControlTerm(lambda t, y, args: 0.3 * y, noise),
        )
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, 1.0, 0.01, 1.0, max_steps=128).ys

    return lambda key: jax.vmap(path)(jax.random.split(key, 500))


def flax_dropout() -> Program:
    from flax import linen

    dropout = linen.Dropout(0.1, deterministic=False)
    model = linen.Sequential([linen.Dense(64), linen.relu, dropout, linen.Dense(1)])
    x = jnp.ones((5000, 16))
    weights = model.init(jax.random.key(0), x)

    def loss(weights: dict[str, dict[str, Array]], key: Array) -> Array:
        return jnp.mean(jnp.asarray(model.apply(weights, x, rngs={"dropout": key})) ** 2)

    return lambda key: jax.grad(loss)(weights, key)


def optax_noise() -> Program:
    import optax

    gradient = jnp.ones((999, 301))

    def update(key: Array) -> Array:
        noise = optax.add_noise(0.01, 0.55, key=key)
        return noise.update(gradient, noise.init(gradient))[0]

    return update


def distrax_beta() -> Program:
    import distrax

    return lambda key: distrax.Beta(2.0, 5.0).sample(seed=key, sample_shape=99_999)


_TARGETS: dict[Callable[[], Program], float] = {
    numpyro_predictive: 5,
    numpyro_svi: 1,
    blackjax_random_walk: 2.5,
    diffrax_sde: 1.5,
    flax_dropout: 1,
    optax_noise: 1,
    distrax_beta: 1,
}


def _case(build: Callable[[], Program], target: float) -> Case:
    program = build()

    def inside(key: Array) -> object:
        with js.random.installed():
            return program(key)

    ours, theirs = (Jitted(f, jax.random.key(0)) for f in (inside, lambda key: program(key)))
    return Case(build.__name__, 1, ours, {"jax": theirs}, target)


def cases(n: int, dtype: DTypeLike) -> Iterator[Case]:
    for build, target in _TARGETS.items():
        library = build.__name__.partition("_")[0]
        if importlib.util.find_spec(library):
            yield _case(build, target)
        else:
            print(f"{build.__name__} needs {library}: pip install {library}")
