"""The nodes of a model, the graph that joins them, and the value of each node at given inputs."""
