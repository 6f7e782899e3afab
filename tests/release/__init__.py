"""What the releases offered and wrote: 4a5ce4c in `stored/`, and 88ea05e in `stored/88ea05e/`.

Add to these tests, and never change a stored file.
"""
