"""Objects, as a stateless layer over a small key-value interface."""
