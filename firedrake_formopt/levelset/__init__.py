"""The level set φ of a design Ω = {φ < 0}: its cut cells, signed distance, thickness and connected components."""
