"""What users hand in and get back: checks, pytree layout, bounds, advice and results."""
