"""Internal: file formats, each of which recognises, reads and writes itself in one module."""
