"""gramfed."""
