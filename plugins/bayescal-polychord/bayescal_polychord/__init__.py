"""PolyChord as a sampler for bayescal."""

from bayescal_polychord.sampler import PolyChord

__all__ = ["PolyChord"]
