"""Joint colour correction of overlapping images, which are called tiles here."""
