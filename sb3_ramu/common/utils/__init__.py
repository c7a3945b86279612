"""Errors, atomic files and worker processes."""
