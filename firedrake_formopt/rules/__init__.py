"""Rules for making a design, and the regions that it must fill or keep clear."""
