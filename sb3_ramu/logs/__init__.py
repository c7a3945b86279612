"""Reads a plant's log in stages: `tables` (bytes to a table), `columns` (typed), `episodes`, and `transitions`."""
