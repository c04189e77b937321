"""One finder each for the graph, the embedding and the genes."""
