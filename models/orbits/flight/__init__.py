"""What a real spacecraft adds to any law: an end, a limit on turning, pulses, noise and failure."""
