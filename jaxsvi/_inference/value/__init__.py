"""The optimal value of a loss, and the gap that an estimate leaves."""
