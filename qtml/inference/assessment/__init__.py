"""What is said of a finished fit: its errors, its checks and its remarks."""
