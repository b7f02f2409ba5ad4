"""The entry point. It imports late, so that Ctrl-C prints no traceback at any moment."""

import sys


def main() -> None:
    try:
        from daq import cli

        cli.main()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
