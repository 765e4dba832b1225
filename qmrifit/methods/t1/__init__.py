"""T1 relaxometry."""
