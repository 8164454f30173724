"""Dense algebra, and control over how code is batched and compiled."""
