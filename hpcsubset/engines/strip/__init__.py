"""The `strip` engine: a transfer matrix on Nt x 2, at a cost linear in Nt. See docs/strip.md."""

from hpcsubset.engines.strip.engine import StripEngine

__all__ = ["StripEngine"]
