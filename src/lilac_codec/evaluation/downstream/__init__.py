"""The downstream experiment: what round trips do to a language model that was trained on first-pass tokens."""
