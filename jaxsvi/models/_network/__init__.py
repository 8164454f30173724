"""`road_network`, which joins the NumPy code of `_roads` to JAX and to the intervals."""
