"""The mathematics of an update as pure tensor functions, run eagerly or compiled. No SB3, no files."""
