"""What the orbit models share: elements, frames, scenario tables, figures and ephemerides."""
