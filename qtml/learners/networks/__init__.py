"""The neural networks: their cells, losses, optimizer and export."""
