"""The parts that RAMUSafe is made of: its settings, its collector and its learner."""
