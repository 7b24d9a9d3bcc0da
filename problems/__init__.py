"""The cases of the FormOpt paper, each a problem file."""
