"""Spectra and tables out of the store, for `mca-daq export` and the dashboard."""
