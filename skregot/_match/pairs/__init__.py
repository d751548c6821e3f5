"""Fitting from correspondences, or pairs: the colours of two images at one point of the scene."""
