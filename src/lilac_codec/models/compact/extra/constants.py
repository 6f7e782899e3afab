"""The geometry of the extra tokens. Each holds two values of 4 levels, whose bins are centred on ±0.5 and ±1.5."""

from dataclasses import replace

from lilac_codec.models.compact.analysis.constants import LAYOUT

LAYOUTS = tuple(replace(LAYOUT, coordinates=count) for count in (20, 28, 40, 80))
VALUE_COUNTS = tuple(2 * (layout.coordinates - LAYOUT.coordinates) for layout in LAYOUTS)  # at each rate
VALUES = VALUE_COUNTS[-1]
REST = 0.5  # where every value lies in silence: the centre of a bin, so that faint noise changes no token
