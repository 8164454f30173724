"""Small factorisations, and control over how they are batched."""
