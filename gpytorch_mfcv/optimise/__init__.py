"""Starting points, coordinates and optimisers, for any objective. Nothing here knows a route."""
