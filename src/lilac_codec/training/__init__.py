"""Training, for every model: one loop, a task for each model family, and recipes in TOML. Needs the `train` extra."""
