"""An env with its uncertainty, the controllers that drive it, and the one runner of its episodes."""
