"""The methods that recipes, the command line and the dock offer."""

from clearstack.methods.base import Method
from clearstack.methods.grbf import GRBF
from clearstack.methods.ibd import IBD
from clearstack.methods.rltv import RLTV
from clearstack.methods.subspace import Subspace
from clearstack.methods.warp import Warp
from clearstack.methods.wiener import Wiener
from clearstack.model.errors import InputError

METHODS: dict[str, type[Method]] = {method.name: method for method in (RLTV, Wiener, GRBF, IBD, Subspace, Warp)}


def method_named(name: object) -> type[Method]:
    """The class of a method, by its name or its title in any case."""
    for method in METHODS.values():
        if str(name).lower() in (method.name, method.title.lower()):
            return method
    raise InputError(f"There is no method {name!r}. Use one of: {', '.join(METHODS)}.")
