"""Which peak is which line. The monitor, scans and `analyze` all ask here.

`lines` weighs the `evidence` on the lines against one spectrum, with `hints` for their channels,
and `scales`, each a `trial`, for their energies. `pattern` runs trials on named sources alone.
`shift` finds an earlier spectrum in a later one, from each `pairing` of their peaks.
All score explanations by their log odds, and answer only if one of them has no close rival.
"""
