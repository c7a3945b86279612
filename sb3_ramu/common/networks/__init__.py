"""The actor and the critics, as pure functions of their weights."""
