"""Plants that a simulation tool exported as an FMU."""
