"""What the user declared: its density, structure, guards, posterior and refits."""
