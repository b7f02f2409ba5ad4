"""A stage that the operator sets by hand."""
