"""Maps that take inputs onto the unit sphere. Chain them with `nn.Sequential`."""

from . import _split, _tame  # noqa: F401  (so that files can hold them)
from ._patches import Patches
from ._sphere import Normalize, Stereographic
from ._whiten import Whiten

__all__ = ["Normalize", "Patches", "Stereographic", "Whiten"]
