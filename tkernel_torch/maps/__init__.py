"""Maps that take inputs onto the unit sphere. Chain them with `nn.Sequential`."""

from ._sphere import Normalize, Stereographic
from ._whiten import Whiten

__all__ = ["Normalize", "Stereographic", "Whiten"]
