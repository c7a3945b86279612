"""A model of how a plant responds to its actuators, fitted to episodes. It runs in JAX, on the CPU."""
