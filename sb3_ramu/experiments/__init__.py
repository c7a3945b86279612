"""Presets, RL Zoo glue, grids and the demo."""
