"""What the user declared, read as graphs of two flat vectors."""
