"""Everything that defines the tokens after the first 20. Like `analysis`, it is frozen, and imports no decoder."""
