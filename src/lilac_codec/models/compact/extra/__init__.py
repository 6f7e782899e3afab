"""Everything that defines the tokens after the first 20. Like `analysis`, it imports nothing of the decoder."""
