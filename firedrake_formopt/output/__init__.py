"""Run folders, pictures and exported designs."""
