import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._laws.protocol import solve
from jaxsim._laws.protocol.tail_prob import TailProb


@pytest.mark.unoptimised
def test_a_search_whose_newton_steps_crawl_still_ends_on_the_quantile(monkeypatch):
    true = solve.log_prob
    monkeypatch.setattr(
        solve, "log_prob", lambda dist, x: true(dist, x) + 9
    )  # steps 8,000 too short
    level = TailProb(jnp.array(0.3), jnp.log(0.3), jnp.array(False))
    x = solve.newton(js.Logistic(), level, jnp.array(-30.0))
    np.testing.assert_allclose(x, stats.logistic.ppf(0.3), 1e-3)
