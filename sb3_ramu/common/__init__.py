"""What the algorithm is built from: networks, data, the machinery of training, and saving."""
