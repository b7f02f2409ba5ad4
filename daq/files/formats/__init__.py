"""One module a format. `recognises` tells its files, and `read` gives their spectra."""
