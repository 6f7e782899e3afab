"""`make results`: measures the figures that depend on the bundled weights, and writes them into the manual."""
