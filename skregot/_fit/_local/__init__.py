"""Fitting a smooth gain over a picture, for a transfer, a mosaic or a window."""
