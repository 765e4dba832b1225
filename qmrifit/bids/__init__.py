"""Names, inheritance and units. Every dialect of BIDS ends here; nothing here knows physics."""
