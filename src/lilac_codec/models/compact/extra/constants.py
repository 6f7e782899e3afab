"""The geometry of the extra tokens. Each holds 4 bits, and a bit is a value's sign, or whether its size is over 1."""

from dataclasses import replace

from lilac_codec.models.compact.analysis.constants import LAYOUT

LAYOUTS = tuple(replace(LAYOUT, coordinates=count) for count in (20, 28, 40, 80))
BIT_COUNTS = tuple(4 * (layout.coordinates - LAYOUT.coordinates) for layout in LAYOUTS)  # at each rate
# Up to 1,500 b/s the bits are signs. The highest rate adds the sizes of those values, and then the signs of more.
SIZED = BIT_COUNTS[-2]
VALUES = BIT_COUNTS[-1] - SIZED
REST = 0.5  # where every value lies in silence: the centre of a bin, so that faint noise changes no token
