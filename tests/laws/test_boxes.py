"""Histograms and grids in several dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate

import jaxsim as js
from tests.support.cases import float64_is_slow
from tests.support.keys import key
from tests.support.laws import assert_counts, assert_mean

pytestmark = pytest.mark.unoptimised
close = np.testing.assert_allclose


@pytest.mark.parametrize("density", [False, True])
def test_what_histogramdd_returns(density):
    rng = np.random.default_rng(0)
    data, bins = (
        rng.normal(size=(300, 3)),
        [[-4, -1, 0, 4], [-4, 0.5, 1, 2, 4], np.linspace(-4, 4, 21)],
    )
    counts, heights = (np.histogramdd(data, bins, density=d)[0] for d in (False, True))
    law = js.from_histogram(*np.histogramdd(data, bins, density=density), density=density)
    for x in law.sample(key(), 10**5), law.from_uniform(rng.random((10**5, 3))):
        assert_counts(np.histogramdd(np.asarray(x), bins)[0].ravel(), counts.ravel() / 300)
    index = tuple(
        np.searchsorted(edges, column) - 1 for edges, column in zip(bins, data.T, strict=True)
    )
    close(law.prob(data), heights[index], 1e-5)
    close(law.entropy(), -np.log(heights[index]).mean(), 1e-5)
    assert law.log_prob([5, 0, 0]) == -np.inf


@float64_is_slow
def test_a_grid_is_multilinear_and_its_draws_are_exact(dtype):
    rng = np.random.default_rng(0)
    axes = np.array([0, 1, 1.5, 4]), np.array([2.0, 0, -1]), np.array([0.0, 1])
    values = rng.random((4, 3, 2)) * (rng.random((4, 3, 2)) > 0.4)
    law, twin = js.from_grid(axes, values), interpolate.RegularGridInterpolator(axes, values)
    bins = np.linspace(0, 4, 17), np.linspace(-1, 2, 7), np.linspace(0, 1, 5)
    centres = np.stack(np.meshgrid(*((b[1:] + b[:-1]) / 2 for b in bins), indexing="ij"), -1)
    heights = twin(centres)  # a multilinear function's mean over a box is its value at the centre
    close(law.prob(centres), heights / heights.mean() / 12, 1e-5)
    for x in law.sample(key(), 10**6), law.from_uniform(rng.random((10**5, 3))):
        assert_counts(
            np.histogramdd(np.asarray(x), bins)[0].ravel(), heights.ravel() / heights.sum()
        )


def test_the_density_x_plus_y_and_its_corners():
    law = js.from_grid(([0, 1], [0, 1]), [[0, 1], [1, 2]])
    assert_mean(law.sample(key(), 10**6).prod(1), 1 / 3)
    close(
        law.from_uniform([[0, 0.25], [1e-12, 1e-30], [1, 1]]),
        [[0, 0.5], [2e-12, 2.5e-19], [1, 1]],
        1e-5,
        1e-17,
    )


def test_a_batch_of_images_and_a_bad_one_under_jit():
    def draws(images):
        return js.from_histogram(images, ([0, 1, 2], [0, 1])).sample(key(), 9)

    x = jax.jit(draws)(jnp.array([[[1.0], [0]], [[0], [1]], [[-1], [2]]]))
    assert (x[:, 0, 0] < 1).all() and (x[:, 1, 0] >= 1).all() and np.isnan(x[:, 2]).all()


@pytest.mark.parametrize(
    ("axes", "values", "message"),
    [
        (([0, 1, 2], [0, 1]), np.ones((2, 3)), "as many entries"),
        (([0, 1], [1, 1]), np.ones((2, 2)), "no repeats"),
        (([0, 1], [0, 1]), [[1, -1], [1, 1]], "non-negative"),
        (([0, 1], [0, 1]), np.zeros((2, 2)), "all be zero"),
        (np.meshgrid([0, 1], [0, 1]), np.ones((2, 2)), "one row"),
    ],
)
def test_refusals(axes, values, message):
    with pytest.raises(ValueError, match=message):
        js.from_grid(axes, values)
