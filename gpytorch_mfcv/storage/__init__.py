"""The numbered formats in which things are pickled, and how earlier ones open."""
