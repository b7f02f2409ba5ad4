"""Pages and pictures for people: of a saved spectrum, and of a detector over weeks."""
