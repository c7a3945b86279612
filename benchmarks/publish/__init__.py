"""Turns what the benchmarks wrote in results/ into the manual's tables and figures."""

from pathlib import Path

RESULTS = Path(__file__).parents[2] / "results"
