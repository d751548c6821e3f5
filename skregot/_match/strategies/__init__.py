"""The normaliser's strategies."""
