"""Released programs may import `BuildResult` from here."""

from epsfastrom.results.result import BuildResult

__all__ = ["BuildResult"]
