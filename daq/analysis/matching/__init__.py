"""Which peak is which line. The monitor, scans and `analyze` all ask here.

`lines` weighs the `evidence` on the lines against one spectrum, with `hints` for their channels,
and `scales` and `pattern` for their energies. `shift` finds an earlier spectrum in a later one.
Both score explanations by their log odds, and answer only if one of them has no close rival.
"""
