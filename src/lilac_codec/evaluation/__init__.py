"""Quality and drift experiments on any codec. Needs the `eval` extra."""
