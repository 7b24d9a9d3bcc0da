"""Problems beyond the paper, each written as a user would, with no settings for the optimizer."""
