"""The shipped physics."""
