"""Released programs may import `StarFlag` from here."""

from epsfastrom.scene.flags import StarFlag

__all__ = ["StarFlag"]
