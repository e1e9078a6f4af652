"""Stand-ins for the modules that stored pickles name and that have since moved.

Formats 1 and 2 name each class by its module, and every format names the functions that restore an
object. A module that a pickle may name gets a row here when it goes.
"""

import pickle
import sys
from types import ModuleType

from jaxsim._jax import serialization

# Each package, and the modules that are no longer in it.
_GONE = {
    "jaxsim._distributions": """base binned boxes clipped compound elementary empirical gamma_family
        lattice located losses mapped mixing mixture normal order piecewise student tabular
        transformed triangular truncated vector_mixture""",
    "jaxsim._montecarlo": "estimate result rare",
    "jaxsim._inversion": "local",
}


class _StandIn(ModuleType):
    """A module that finds a class by its tag."""

    def __getattr__(self, name: str) -> object:
        package = sys.modules["jaxsim"]
        if name in package.__all__:  # a stored function of the user's may hold one of ours
            return getattr(package, name)
        try:
            return serialization.class_of(name)
        except pickle.UnpicklingError:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}") from None


def install() -> None:
    """Put the stand-ins in `sys.modules`."""
    sys.modules[serialization.NAME_IN_PICKLES] = serialization
    for package, modules in _GONE.items():
        gone = [f"{package}.{module}" for module in modules.split()]
        sys.modules.update({name: _StandIn(name) for name in gone})
        sys.modules.setdefault(package, _StandIn(package))
