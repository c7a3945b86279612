"""What a control engineer checks of a closed loop: its margins, its calm, and its response to a step."""
