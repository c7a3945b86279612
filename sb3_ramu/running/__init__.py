"""The one runner: it steps many plants together, and asks any controller once for the actions of all."""
