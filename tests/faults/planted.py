"""Small faults that the tests must catch. Each replaces one piece of text in a file of the package."""

from typing import NamedTuple


class Fault(NamedTuple):
    file: str  # under jaxsim/
    right: str
    wrong: str
    near: str  # pytest's arguments for the tests that should catch it, with paths under tests/


FAULTS = {
    "bits: a stream's name is ignored": Fault(
        "_core/bits.py", 'stream=f"{self.stream}/{name}"', "stream=self.stream", "core/test_bits.py"
    ),
    "table: a bucket's threshold is passed the wrong way": Fault(
        "_core/table.py", "(offset > threshold)", "(offset < threshold)", "core/test_table.py"
    ),
    "resampling: strata lean early": Fault(
        "_core/resampling.py",
        "(offsets < expected.low)",
        "(offsets - (offsets >> 4) < expected.low)",
        "random/test_classes.py -k unbiased",
    ),
    "sobol: no random shift or scramble differs by replicate": Fault(
        "_core/sobol.py",
        "replicate * MAX_DIMENSIONS + axis",
        "(replicate >> 3) * MAX_DIMENSIONS + axis",
        "estimate/test_estimate.py -k 'intervals_cover and sobol'",
    ),
    "stirling: the second coefficient": Fault(
        "_math/stirling.py", "-1 / 360,", "-1 / 361,", "math/test_stirling.py"
    ),
    "incomplete: a shorter series": Fault(
        "_math/incomplete.py",
        "by_precision(x, 12, 24)",
        "by_precision(x, 6, 24)",
        "math/test_incomplete.py",
    ),
    "quantiles: Halley's method stops early": Fault(
        "_math/quantiles.py",
        "size > eps ** (1 / 3)",
        "size > eps ** (1 / 9)",
        "math/test_incomplete.py",
    ),
    "search: a tie is passed over": Fault(
        "_laws/data/discrete.py",
        "value > point if strictly",
        "value >= point if strictly",
        "laws/test_tabular.py",
    ),
    "checks: a probability's rounding is forgotten": Fault(
        "_checks/ranges.py",
        "return added if added.any() else None",
        "return None",
        "laws/test_combined.py -k near_one",
    ),
    "checks: masked entries pass": Fault(
        "_checks/arrays.py", "if any(map(np.ma.is_masked, parts)):", "if False:", "checks"
    ),
    "interpreter: subnormals are kept": Fault(
        "_jax/tiered/interpreter.py",
        "return x * (abs(x) >= tiny)",
        "return x",
        "jax/test_primitives.py",
    ),
    "interpreter: integers divide downwards": Fault(
        "_jax/tiered/primitives.py",
        "(x - np.fmod(x, y)) // y",
        "x // y",
        "jax/test_primitives.py -k div",
    ),
    "programs: constants are not compared": Fault(
        "_jax/programs.py",
        "return closed, (identity, *map(_digest, constants))",
        "return closed, identity",
        "jax/test_programs.py",
    ),
    "literals: a loop's floats go to its test": Fault(
        "_jax/literals.py",
        '("body", params["cond_nconsts"]), ("cond", 0)',
        '("cond", 0), ("body", params["cond_nconsts"])',
        "jax/test_literals.py",
    ),
    "functions: a changed function is stored": Fault(
        "_functions/traced.py", " or not all(same):", ":", "jax/test_literals.py -k stored"
    ),
    "functions: a proposal's support is ignored": Fault(
        "_functions/foreign.py",
        "if callable(inside) else value",
        "if False else value",
        "rejection/test_bound.py -k other_libraries",
    ),
    "gamma: the acceptance test": Fault(
        "random/_gamma_kernel.py",
        "(1.5 - y))",
        "(1.49 - y))",
        "random/test_laws.py -k 'test_gamma_has or test_law and f32-gamma'",
    ),
    "von Mises: acceptance times 1.02": Fault(
        "random/_vonmises.py",
        "< c * exp(1 - c)",
        "< 1.02 * c * exp(1 - c)",
        "random/test_laws.py -k vonmises",
    ),
    "bernoulli: the upper side uses p": Fault(
        "random/_uniform.py",
        "near > q,",
        "near > 0.99 * q,",
        "random/test_laws.py -k test_bernoulli",
    ),
    "randint: maxval is drawn": Fault(
        "random/_integers.py",
        "+ max_overflows.astype(unsigned)",
        "+ 1",
        "random/test_like_jax.py -k randint",
    ),
    "thinning: too few events are kept": Fault(
        "random/_poisson_process.py",
        "(u * bound < rates)",
        "(u * bound < 0.98 * rates)",
        "random/test_processes.py -k counts_and_times",
    ),
    "fitting: the weights are flattened": Fault(
        "_laws/named/fitting.py",
        "shares = w / w.sum(-1, keepdims=True)",
        "shares = w**0.9 / (w**0.9).sum(-1, keepdims=True)",
        "laws/test_fitting.py -k weights",
    ),
    "convolution: a Poisson count's rate": Fault(
        "_laws/convolution/counts.py",
        "self.lam * (w - 1)",
        "1.001 * self.lam * (w - 1)",
        "laws/test_arithmetic.py -k 'published or mass_at_zero'",
    ),
    "Student: the variance": Fault(
        "_laws/named/student.py",
        "(1 - 2 / jnp.where",
        "(1 - 1.99 / jnp.where",
        "laws/test_contract.py -k 'test_methods and Student'",
    ),
    "Poisson: the ratio of neighbours": Fault(
        "_laws/named/poisson.py",
        "self.lam - k[0] - (k[1] + 1))",
        "self.lam - k[0] - 99 * (k[1] + 1))",
        "laws/test_narrow_cuts.py -k Poisson",
    ),
    "truncate: a far cut's Mills ratio": Fault(
        "_laws/derived/far_tails.py",
        "ratio + (values.log_mills - self.log_mills)",
        "ratio",
        "laws/test_far_cuts.py -k continuous",
    ),
    "mixture: the variance leaves out a share of the spread": Fault(
        "_laws/derived/mixture.py",
        "(offsets - rest) ** 2",
        "0.99 * (offsets - rest) ** 2",
        "laws/test_composite.py -k mixture",
    ),
    "compound: a chunk's last term is lost": Fault(
        "_laws/derived/compound.py",
        "(_CHUNK - 1)) // _CHUNK",
        "(_CHUNK - 2)) // _CHUNK",
        "laws/test_derived.py -k compound",
    ),
    "families: results come back in the order of their groups": Fault(
        "_laws/protocol/families.py", "else rows[order]", "else rows", "laws/test_lists.py"
    ),
    "samples: Scott's exponent": Fault(
        "_laws/data/samples.py", "** -0.2", "** -0.201", "laws/test_derived.py -k kernel"
    ),
    "inversion: a piece's bend": Fault(
        "_inversion/pieces.py",
        "(1 - t) * bend)",
        "(1 - t) * 0.9 * bend)",
        "inversion/test_density.py -k awkward",
    ),
    "inversion: masses beyond the table are not normalised": Fault(
        "_inversion/mass.py",
        "self._float) - self._log_total",
        "self._float)",
        "inversion/test_mass_and_quantiles.py -k left_out",
    ),
    "rejection: acceptance times 1.02": Fault(
        "_rejection/sampler.py",
        "accept = u <= ratio",
        "accept = u <= 1.02 * ratio",
        "rejection/test_sampler.py -k box",
    ),
    "Clayton: the density's exponent": Fault(
        "_joint/clayton.py",
        "(1 + self._dim * theta)",
        "(1.001 + self._dim * theta)",
        "joint/test_copulas.py -k 'both_tails and clayton'",
    ),
    "Student copula: the margins' exponent": Fault(
        "_joint/elliptical.py",
        "(df + 1) / 2 * apart",
        "(df + 1.01) / 2 * apart",
        "joint/test_copulas.py -k elliptical",
    ),
    "Brownian bridge: a midpoint's variance": Fault(
        "_joint/brownian.py",
        "share * after]",
        "share * before]",
        "joint/test_brownian.py -k covariance",
    ),
    "diagnostics: Blom's offset": Fault(
        "diagnostics/_chains.py", "(nearer + 0.625)", "(nearer + 0.5)", "diagnostics/test_chains.py"
    ),
    "diagnostics: a degree of freedom": Fault(
        "diagnostics/_chisquare.py",
        "pooled - 1, 1)",
        "pooled, 1)",
        "diagnostics/test_fit.py -k chisquare",
    ),
    "estimate: the variance of pairs": Fault(
        "_estimate/moments.py",
        "spread + self.within_pairs.value / total",
        "spread + 0.97 * self.within_pairs.value / total",
        "estimate/test_estimate.py -k antithetic",
    ),
    "controls: the correction is too small": Fault(
        "_estimate/control_variates.py",
        "+ bias) * scale[k:]",
        "+ bias) * 0.97 * scale[k:]",
        "estimate/test_control_variates.py -k least_squares",
    ),
    "gradients: Crofton's weight": Fault(
        "_gradients/boundary_term.py",
        "math.sqrt(2 * math.pi) * edge.chance",
        "math.sqrt(2.2 * math.pi) * edge.chance",
        "gradients/test_jumps.py -k its_share",
    ),
    "rare event: the wide search's weights": Fault(
        "_montecarlo/rare_event/scaled_sigma.py",
        "math.log(2) - mixed",
        "math.log(2.06) - mixed",
        "montecarlo/test_rare.py -k both-sides",
    ),
    "Metropolis-Hastings: the Hastings term times 0.97": Fault(
        "mcmc/_metropolis.py",
        "hastings = back - forth",
        "hastings = 0.97 * (back - forth)",
        "mcmc/test_kernels.py -k hastings",
    ),
    "slice: the level is too shallow": Fault(
        "mcmc/_slice.py", "> -depth)", "> -0.9 * depth)", "mcmc/test_kernels.py -k slice"
    ),
    "NumPyro: the CDF is the survival function": Fault(
        "_numpyro.py",
        "Distribution.cdf, value",
        "Distribution.sf, value",
        "test_interop.py laws/test_contract.py -k 'numpyro or moments'",
    ),
}
