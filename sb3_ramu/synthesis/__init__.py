"""`design`: from a plant, and the controller that its user has, to a verified controller. Read `pipeline` first."""
