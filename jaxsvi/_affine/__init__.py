"""Solve 0 ∈ J x + c + N_S(x) over a polyhedron, exactly."""
