"""TIFF, which is read whole like the others, or piece by piece when it is to stay a TIFF."""
