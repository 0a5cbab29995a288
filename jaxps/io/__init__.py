"""A file in, typed columns out. No JAX and no statistics."""
