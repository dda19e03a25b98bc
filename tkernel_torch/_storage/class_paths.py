"""The import paths by which pickles name our classes.

New pickles name public modules, so private files can move. The private paths in the pickles of
earlier releases are registered as aliases.
"""

import sys
from pkgutil import resolve_name
from types import ModuleType
from typing import Any, Self

_PACKAGE = "tkernel_torch"

# Old paths that no longer exist, and where each class is now.
_OLD_PATHS = {
    "_model:TKernelSGD": ":TKernelSGD",
    "_sequences:TruncatedSGD": ":TruncatedSGD",
    "_auto.learner:Learner": ":TKernelHead",
    "_settings:NotSaved": ":NotSaved",
    "maps._split:Split": ".maps:WhitenWithResidual",
    "maps._tame:Tame": ".maps:AsinhScaler",
    "sphere._choice:PowerLaw": ".sphere:PowerLaw",
}
# Classes that are gone, and of which a migration needs only the stored attributes.
_GONE = """
    _table:Categories _table:Gaps _settings:Settings _peers:Peers _auto.choice:Choice
    _math.kernel:Kernel _math.losses:Squared _math.losses:Huber _math.losses:Logistic
    _math.losses:CrossEntropy _bases.base:Shard _bases.harmonic:Harmonics _bases.sections:KernelForm
    _bases.monomial:DenseMonomials _bases.monomial:TiledMonomials _bases.monomial:_Tile
"""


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
    for old, new in (dict.fromkeys(_GONE.split(), "") | _OLD_PATHS).items():
        module, name = f"{_PACKAGE}.{old}".split(":")
        cls = resolve_name(_PACKAGE + new) if new else type(name, (_Placeholder,), {})
        vars(sys.modules.setdefault(module, ModuleType(module))).setdefault(name, cls)
