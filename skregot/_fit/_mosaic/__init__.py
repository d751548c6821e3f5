"""Normalising pictures that overlap, by the colours that they have at the same places."""
