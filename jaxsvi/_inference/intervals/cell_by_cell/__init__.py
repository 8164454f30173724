"""The robust and uniform intervals. This prepares the search in native/, and differentiates it."""
