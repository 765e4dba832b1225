"""The output dataset: maps, sidecars, records and the files that describe it."""
