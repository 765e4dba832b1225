"""Maps of the B0, transmit and receive fields."""
