"""The entry point. It imports late, so that Ctrl-C prints no traceback at any moment."""

import gc
import os
import sys

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main() -> None:
    # Nearly all objects die by reference count before a collection is due, or last for good.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # No matrix here is worth a second thread, which would spin at the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from daq import cli

        cli.main()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # the interpreter's last collection would take a third of a second


if __name__ == "__main__":
    main()
