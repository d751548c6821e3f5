"""Internal: pixels to palettes, and palette displacements to maps and back to pixels."""
