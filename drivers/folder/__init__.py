"""Follows the files that another acquisition program keeps saving."""
