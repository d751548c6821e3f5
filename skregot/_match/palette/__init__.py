"""The matches that compare whole palettes: by optimal transport, or by a model of stains."""
