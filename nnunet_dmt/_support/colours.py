"""The colours of pictures."""

import colorsys

# Okabe and Ito's, which stay distinct under the common colour blindnesses.
DISTINCT_COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#f0e442", "#cc79a7", "#d55e00", "#0072b2")

# For cells, which are many: hues a golden angle apart, in three shades.
CELL_COLOURS = tuple(
    "#"
    + bytes(int(255 * part) for part in colorsys.hls_to_rgb(n * 0.382, 0.35 + n % 3 / 6, 0.8)).hex()
    for n in range(251)
)
