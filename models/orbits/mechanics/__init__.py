"""Elements, frames, forces and the Sun, with no scenario in them."""
