"""What the user states: frozen, checked, and free of DOLFINx."""
