"""The one description of what may vary in a plant, and the one way to make a plant from a point of it."""
