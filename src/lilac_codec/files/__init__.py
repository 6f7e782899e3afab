"""Audio files in and out, and the `.lilac` container. Nothing here imports torch."""
