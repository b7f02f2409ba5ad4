"""A simulated stage, with a sample whose response is known."""
