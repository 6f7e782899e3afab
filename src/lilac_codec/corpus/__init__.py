"""What the commands share that work on many recordings: reading manifests, and running the work."""
