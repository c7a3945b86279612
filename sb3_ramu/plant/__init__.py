"""The one runner of episodes, the controllers that it takes, and the checks that a verdict rests on."""
