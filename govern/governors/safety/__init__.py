"""Whether a candidate is safe from the present state, and by how much."""
