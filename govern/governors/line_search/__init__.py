"""Moving the reference along the line to the target, as far as a prediction allows."""
