"""NumPy's, MKL's and randompack's twins of the functions in `jaxsim.random`."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

_RENAMED = {
    "uniform": "random",
    "exponential": "standard_exponential",
    "normal": "standard_normal",
    "gamma": "standard_gamma",
    "cauchy": "standard_cauchy",
    "t": "standard_t",
    "weibull_min": "weibull",
}
# From our parameters to theirs, where they differ.
_PARAMETERS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "lognormal": lambda sigma: (0, sigma),
    "wald": lambda mean: (mean, 1),
    "weibull_min": lambda scale, concentration: (concentration,),
}
_NUMPY_TAKES_DTYPE = ("uniform", "exponential", "normal", "gamma")
_RANDOMPACK = {
    "uniform": ["unif"],
    "exponential": ["exp"],
    "normal": ["normal"],
    "gamma": ["gamma", "shape"],
    "beta": ["beta", "a", "b"],
}
# MKL's default for Poisson is a normal approximation at large means.
_MKL_OPTIONS = {"poisson": {"method": "PTPE"}}


@functools.cache
def mkl() -> Any:
    """A generator from `mkl_random`, or None where that is not installed."""
    if not importlib.util.find_spec("mkl_random"):
        return None
    import mkl_random

    return mkl_random.MKLRandomState(0)


@functools.cache
def randompack() -> Any:
    """A generator from `randompack`, or None where that is not installed."""
    return (
        importlib.import_module("randompack").Rng()
        if importlib.util.find_spec("randompack")
        else None
    )


def _from_randompack(
    name: str, parameters: tuple[float, ...], size: int, dtype: np.dtype
) -> dict[str, Callable[[], object]]:
    if not randompack() or name not in _RANDOMPACK or any(np.ndim(p) for p in parameters):
        return {}
    method, *names = _RANDOMPACK[name]
    options = dict(zip(names, parameters, strict=True))
    return {
        "randompack": functools.partial(
            getattr(randompack(), method), size=size, dtype=dtype, **options
        )
    }


def on_host(name: str, parameters: tuple[Any, ...], size: int, dtype: Any) -> dict[str, Any]:
    """The calls that make `size` draws, for each library that has the law."""
    parameters = _PARAMETERS.get(name, lambda *same: same)(*parameters)
    # mkl_random 1.5 crashes if it is given both an array of parameters and a size.
    sized = {} if any(np.ndim(p) for p in parameters) else {"size": size}
    libraries = {
        "numpy": (np.random.default_rng(0), {"dtype": dtype} if name in _NUMPY_TAKES_DTYPE else {}),
        "mkl": (mkl(), _MKL_OPTIONS.get(name, {})),
    }
    return _from_randompack(name, parameters, size, dtype) | {
        library: functools.partial(method, *parameters, **sized, **options)
        for library, (generator, options) in libraries.items()
        if (method := getattr(generator, _RENAMED.get(name, name), None))
    }
