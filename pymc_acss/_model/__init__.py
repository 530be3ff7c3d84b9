"""A user's model, read as a likelihood and taken past every guard."""
