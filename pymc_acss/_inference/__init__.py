"""The test, and what is built on it."""
