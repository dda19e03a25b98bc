"""Fields on the globe, in latitudes, longitudes and their own units."""

from .._storage.class_paths import publish as _publish
from ._field import SphereField
from ._search import PowerLaw

__all__ = ["SphereField"]

_publish(__name__, SphereField, PowerLaw)
