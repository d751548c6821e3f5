"""Limits, and the defaults of files, that several layers share. Quick to import."""

MAX_COLORS = 4096
MAX_CHANNELS = 64
LUT_SIZE = 33
MAX_LUT_SIZE = 256
MAX_PIXELS = 1_000_000_000
MAX_STREAMED_PIXELS = 500_000_000_000
QUALITY = 95
