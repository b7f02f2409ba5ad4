"""Atom Spectra PRO, Atom Nano and GS-MAX."""
