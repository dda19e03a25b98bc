"""Maps that take inputs onto the unit sphere. Chain them with `nn.Sequential`."""

from . import _split  # noqa: F401  (so that files can hold it)
from ._patches import Patches
from ._sphere import Normalize, Stereographic
from ._whiten import Whiten

__all__ = ["Normalize", "Patches", "Stereographic", "Whiten"]
