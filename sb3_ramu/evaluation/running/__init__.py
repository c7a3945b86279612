"""Runs episodes: at which points, on which env, and with which model."""
