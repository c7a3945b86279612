"""File formats, their migrations, and checkpoints."""
