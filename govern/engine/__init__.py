"""Programs, their compiler, the integrators, the stepper and the prediction."""
