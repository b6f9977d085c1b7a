"""Read the model matrices off a graph, for training rows and new ones."""
