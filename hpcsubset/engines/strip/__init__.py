"""The `strip` engine: a transfer matrix on Nt x 2, linear in Nt. See docs/internals/strip.md."""

from hpcsubset.engines.strip.engine import StripEngine

__all__ = ["StripEngine"]
