"""Reading the estimators' input: its containers, its shapes and its reference."""
