"""The import paths by which pickles name our classes.

New pickles name public modules, so private files can move. The private paths in the pickles of
earlier releases are registered as aliases.
"""

import sys
from pkgutil import resolve_name
from types import ModuleType
from typing import Any, Self

_PACKAGE = "tkernel_torch"

# Old paths that no longer exist, and where each class is now. None marks a class that is gone, and
# of which a migration needs only the stored attributes.
_OLD_PATHS = {
    "_model:TKernelSGD": ":TKernelSGD",
    "_sequences:TruncatedSGD": ":TruncatedSGD",
    "_auto.learner:Learner": ":TKernelHead",
    "_settings:NotSaved": ":NotSaved",
    "maps._split:Split": ".maps:WhitenWithResidual",
    "maps._tame:Tame": ".maps:AsinhScaler",
    "sphere._choice:PowerLaw": ".sphere:PowerLaw",
    "_table:Categories": None,
    "_table:Gaps": None,
    "_settings:Settings": None,
    "_peers:Peers": None,
    "_auto.choice:Choice": None,
    "_math.kernel:Kernel": None,
    "_math.losses:Squared": None,
    "_math.losses:Huber": None,
    "_math.losses:Logistic": None,
    "_math.losses:CrossEntropy": None,
    "_bases.base:Shard": None,
    "_bases.harmonic:Harmonics": None,
    "_bases.sections:KernelForm": None,
    "_bases.monomial:DenseMonomials": None,
    "_bases.monomial:TiledMonomials": None,
    "_bases.monomial:_Tile": None,
}


class _Placeholder(tuple):
    """Stands in for a class that is gone. It keeps a named tuple's items, or any attributes."""

    def __new__(cls, *items: Any) -> Self:
        return super().__new__(cls, items)


def publish(module: str, *classes: type) -> None:
    """Make pickles name `classes` as members of the public `module`, which must import them."""
    for cls in classes:
        cls.__module__ = module


def register_old_paths() -> None:
    """Make each old path importable. Call this once the package is loaded."""
    for old, new in _OLD_PATHS.items():
        module, name = f"{_PACKAGE}.{old}".split(":")
        cls = resolve_name(_PACKAGE + new) if new else type(name, (_Placeholder,), {})
        vars(sys.modules.setdefault(module, ModuleType(module))).setdefault(name, cls)
