"""Maps that take inputs onto the unit sphere. Chain them with `nn.Sequential`."""

from .._storage.class_paths import publish as _publish
from ._asinh import AsinhScaler
from ._patches import Patches
from ._residual import WhitenWithResidual
from ._sphere import Normalize, Stereographic
from ._whiten import Whiten

__all__ = ["Normalize", "Patches", "Stereographic", "Whiten"]

_publish(__name__, Normalize, Patches, Stereographic, Whiten, AsinhScaler, WhitenWithResidual)
