"""Write a sampled law and its governor as C."""
