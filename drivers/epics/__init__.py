"""An EPICS mca record, over Channel Access."""
