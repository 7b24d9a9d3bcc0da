"""The level set and the equations that move it."""
