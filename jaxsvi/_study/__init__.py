"""Many replicates: chunks, devices, coverage studies and their files."""
