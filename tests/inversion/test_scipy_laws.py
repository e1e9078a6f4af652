import numpy as np
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import jaxsim as js
from tests.support.cases import slow
from tests.support.keys import key

pytestmark = pytest.mark.unoptimised
LEVELS = np.array([0.013, 0.31, 0.52, 0.93])
IN_CI = ["lognorm", "jf_skew_t", "nbinom", "skellam"]  # with a named twin and without, of each kind
CASES = [
    (pytest.param if name in IN_CI else slow)(name, shapes, id=name)
    for name, shapes in distcont + distdiscrete
    if isinstance(name, str)
]


@pytest.mark.parametrize(("name", "shapes"), CASES)
def test_scipys_own_examples(name, shapes):
    law = getattr(stats, name)(*shapes, loc=2)
    x = np.asarray(js.from_scipy(law).ppf(LEVELS), float)
    np.testing.assert_allclose(x, law.ppf(LEVELS), 2e-4, 1e-5)


@pytest.mark.parametrize("name", [slow("geninvgauss"), "jf_skew_t", slow("ncf")])
def test_from_the_density_alone(name, dtype):
    law = getattr(stats, name)(*dict(distcont)[name])
    u_error = 1e-9 if dtype is np.float64 else 1e-6
    dist = js.from_pdf(law.pdf, support=law.support(), u_error=u_error)
    np.testing.assert_allclose(law.cdf(np.asarray(dist.ppf(LEVELS), float)), LEVELS, 0, 2 * u_error)


def test_a_scipy_law_serves_directly():
    np.testing.assert_allclose(js.truncate(stats.Normal(mu=1, sigma=2), 1).ppf(0.5), 2.34898, 1e-5)
    e = js.estimate(key(), lambda x: x, [stats.gamma([2, 3], scale=2)], 10**4)
    assert (abs(e.mean - np.array([4.0, 6.0])) < 5 * e.stderr).all()
    w = js.importance(key(), stats.norm(), 1000, logpdf=lambda x: -x * x / 2)
    np.testing.assert_allclose(w.log_normalizer, np.log(2 * np.pi) / 2, 1e-5)
    with pytest.raises(TypeError, match="needs its parameters"):
        js.from_scipy(stats.gamma)


def test_a_stable_distribution_whose_scale_shifts_it():
    twin, x = stats.levy_stable(1, 0.5, scale=10), np.array([-30.0, 0, 5, 200])
    law = js.from_scipy(twin)
    np.testing.assert_allclose(law.cdf(x), twin.cdf(x), atol=1e-5)
    np.testing.assert_allclose(law.sf(1e7), 1.5 * 10 / np.pi / 1e7, 1e-3)  # where SciPy's is 0
