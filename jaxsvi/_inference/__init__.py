"""From a solution to regions and intervals."""
