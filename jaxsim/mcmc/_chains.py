"""What a run returns."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim import _checks as checks
from jaxsim import diagnostics
from jaxsim._checks.messages import warn
from jaxsim._checks.types import PyTree
from jaxsim._jax.pytree import Pytree
from jaxsim.diagnostics._chains import quiet_rhat

# The advice of Vehtari et al. (2021).
_MIXED_BELOW, _ENOUGH_EFFECTIVE = 1.01, 400


def labelled(samples: PyTree) -> list[tuple[str, int, tuple[int, ...]]]:
    """For each element of a position: its name, its leaf's number and its index in the leaf."""
    return [
        (
            (jax.tree_util.keystr(path, simple=True, separator=".") or "x")
            + (str(list(index)) if index else ""),
            number,
            index,
        )
        for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(samples))
        for index in np.ndindex(leaf.shape[2:])
    ]


class Chains(Pytree):
    """The result of `run`. Diagnostics are computed when they are read.

    Attributes:
        samples: the kept positions, with shape (chains, draws, ...) in each leaf.
        state: each chain's last state, with its tuning. Pass it to `run` to go on.
        acceptance_rate: each chain's mean acceptance probability after warm-up.
        invalid: how many NaN log densities each chain met and rejected after warm-up.
        capped: how many of each chain's slice loops reached their cap after warm-up.
    """

    samples: PyTree
    state: PyTree
    acceptance_rate: Array
    invalid: Array
    capped: Array
    _sound: Array | None = None  # under a trace, whether every chain had a good start

    _divergent: Array | None = None

    @property
    def divergent(self) -> Array:
        """How many steps of each chain a BlackJAX kernel reported as divergent, after warm-up."""
        return jnp.zeros_like(self.invalid) if self._divergent is None else self._divergent

    @property
    def rhat(self) -> PyTree:
        """The rank-normalised split R-hat of each element."""
        return self._marked(diagnostics.rhat(self.samples))

    @property
    def ess(self) -> PyTree:
        """The bulk effective sample size."""
        return self._marked(diagnostics.ess(self.samples))

    @property
    def ess_tail(self) -> PyTree:
        """The effective sample size of the 5 % and 95 % quantiles."""
        return self._marked(diagnostics.ess(self.samples, "tail"))

    @property
    def mcse(self) -> PyTree:
        """The Monte Carlo standard error of each element's mean."""
        return self._marked(diagnostics.mcse(self.samples))

    def _marked(self, measure: PyTree) -> PyTree:
        """A marked integer, -1, would otherwise pass for a draw."""
        valid = True if self._sound is None else self._sound
        return jax.tree.map(lambda v: checks.mask_invalid(valid, v), measure)

    def _troubles(self) -> list[str]:
        """A sentence for each sign that the chains cannot be trusted."""
        found = []
        if invalid := np.asarray(self.invalid, np.int64).sum():
            found.append(
                f"{invalid} proposals had a NaN log density and were rejected; return -inf outside the support"
            )
        if capped := np.asarray(self.capped, np.int64).sum():
            found.append(
                f"{capped} slice updates reached their cap; the density may be flat or improper, or the width far too small"
            )
        if divergent := np.asarray(self.divergent, np.int64).sum():
            found.append(
                f"{divergent} steps were divergent, so the draws may be biased; use a smaller step size"
            )
        return found

    def summary(self) -> None:
        """Print a table with a row for each element, and warn if the chains have not mixed.

        Example:
            >>> chains = js.mcmc.run(random.key(0), js.mcmc.random_walk(lambda x: -x * x), 0.0, 2000)
            >>> chains.summary()  # doctest: +ELLIPSIS, +NORMALIZE_WHITESPACE
            mean sd 5% 50% 95% mcse ess_bulk ess_tail r_hat
            x ...
        """
        samples, *measures = (
            jax.device_get(jax.tree.leaves(v))
            for v in (
                self.samples,
                self.mcse,
                self.ess,
                self.ess_tail,
                self._marked(quiet_rhat(self.samples)),
            )
        )
        elements = labelled(self.samples)
        width = max(len(name) for name, _, _ in elements)
        headings = ("mean", "sd", "5%", "50%", "95%", "mcse", "ess_bulk", "ess_tail", "r_hat")
        print(" " * width + "".join(f"{h:>11}" for h in headings))
        unmixed = []
        for name, leaf, index in elements:
            x = samples[leaf][(..., *index)].astype(np.float64)
            mcse, bulk, tail, rhat = (m[leaf][index] for m in measures)
            numbers = "".join(
                f"{v:11.4g}" for v in (x.mean(), x.std(ddof=1), *np.quantile(x, [0.05, 0.5, 0.95]))
            )
            print(f"{name:{width}}{numbers}{mcse:11.2g}{bulk:11.0f}{tail:11.0f}{rhat:11.3f}")
            if not (rhat < _MIXED_BELOW and min(bulk, tail) >= _ENOUGH_EFFECTIVE):
                unmixed.append(name)
        print(
            f"{x.shape[0]} chains of {x.shape[1]} draws; acceptance rate {np.mean(self.acceptance_rate):.2f}"
        )
        troubles = self._troubles()
        if unmixed:
            listed = ", ".join(unmixed[:8]) + (", ..." if len(unmixed) > 8 else "")
            troubles.append(
                f"the chains have not mixed in {listed}: R-hat is not below {_MIXED_BELOW}, or the effective size is under {_ENOUGH_EFFECTIVE}; run longer or change the kernel"
            )
        for trouble in troubles:
            warn(trouble, RuntimeWarning)

    def __repr__(self) -> str:
        return f"Chains(samples={jax.tree.map(np.shape, self.samples)})"
