"""How an env is made, what can be told by looking at it, and what a model remembers of it."""
