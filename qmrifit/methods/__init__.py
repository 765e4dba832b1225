"""The methods, in families, each beside its kernel. `registry` lists them."""
