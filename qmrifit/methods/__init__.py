"""One module for each method: how it is planned, its model for a protocol, and how it is fitted."""
