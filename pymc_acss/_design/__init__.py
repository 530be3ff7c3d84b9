"""The columns that go with each observed variable, by the user's names."""
