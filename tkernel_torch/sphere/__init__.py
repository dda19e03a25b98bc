"""Fields on the globe, in latitudes, longitudes and their own units."""

from ._field import SphereField

__all__ = ["SphereField"]
