"""Run a traced program in NumPy. On small arrays, that is done long before XLA could compile it."""
