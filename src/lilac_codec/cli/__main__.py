"""`python -m lilac_codec.cli`, for where the `lilac` script is not on the path."""

import sys

from lilac_codec.cli import main

sys.exit(main())
