"""ORTEC digiBASE and digiBASE-RH."""
