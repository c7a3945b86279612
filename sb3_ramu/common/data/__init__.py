"""What comes from an environment: its spaces, costs and episodes."""
