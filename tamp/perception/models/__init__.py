"""Where2comm written for reading and training. `engine` computes the same thing quickly."""
