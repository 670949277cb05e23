"""Starting points, coordinates and optimisers, for any objective."""
