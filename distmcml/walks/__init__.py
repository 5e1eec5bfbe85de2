"""Random walks on networks: means of node and edge features, with their Monte Carlo errors."""
