"""The graph, its nodes, what is known about them, and its evaluation."""
