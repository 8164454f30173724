"""Read users' arrays and tables, and say exactly what is wrong with them."""
