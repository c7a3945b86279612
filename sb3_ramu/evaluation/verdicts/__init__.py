"""Decides what episodes show about a budget."""
