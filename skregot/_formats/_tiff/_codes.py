"""The numbers by which TIFF names compressions, and the meanings of samples."""

NONE, LZW, OLD_JPEG, JPEG, DEFLATE, OLD_DEFLATE, PACKBITS = 1, 5, 6, 7, 8, 32946, 32773
APERIO_YCBCR, APERIO_RGB, WEBP = 33003, 33005, 50001
JPEG_2000, JPEG_XL = (33004, 34712), (50002, 52546)

INVERTED, GREY, RGB, PALETTE, YCBCR, CIELAB, ICCLAB = 0, 1, 2, 3, 6, 8, 9

CLASSIC_LIMIT = 2**32 - 2**26  # bytes, past which a file has to be a BigTIFF
