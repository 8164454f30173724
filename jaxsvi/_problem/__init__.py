"""From F and scenarios to f_n, its Jacobian, and the values of each scenario."""
