"""What pickles of formats 1 and 2 need, since they name each class by its module.

A module that held a stored class gets a row here when it goes, and a stand-in then answers for it.
"""

import pickle
import sys
from types import ModuleType

from jaxsim._jax.serialization import class_of

# Each package, and the modules that are no longer in it.
_GONE = {
    "jaxsim._distributions": """base binned boxes clipped compound elementary empirical gamma_family
        lattice located losses mapped mixing mixture normal order piecewise student tabular
        transformed triangular truncated vector_mixture""",
    "jaxsim._montecarlo": "estimate result",
}


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> object:
        package = sys.modules["jaxsim"]
        if name in package.__all__:  # a stored function of the user's may hold one of ours
            return getattr(package, name)
        try:
            return class_of(name)
        except pickle.UnpicklingError:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}") from None


def install() -> None:
    for package, modules in _GONE.items():
        gone = [f"{package}.{module}" for module in modules.split()]
        sys.modules.update({name: _StandIn(name) for name in gone})
        sys.modules.setdefault(package, _StandIn(package))
