"""Episodes, sweeps, their statistics, and reports."""
