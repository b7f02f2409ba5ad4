"""What `mca-daq trend` is made of."""
