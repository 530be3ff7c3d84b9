"""From a check that rejects to its likely causes. Nothing here bears on the p-value."""
