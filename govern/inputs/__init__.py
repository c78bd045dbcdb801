"""Files that a model reads: which they are, and tables in them as people really save them."""
