"""Figures and free text as they are printed."""


def with_error(value: float, err: float, like: float | None = None) -> str:
    """Both rounded to two digits of the error, or of `like` so that a column lines up."""
    size = like or err
    decimals = min(max(1 - int(f"{size:.1e}".split("e")[1]), 0), 12) if size > 0 else 2
    return f"{value:z.{decimals}f} ± {err:.{decimals}f}"


def printable(text: str) -> str:
    """Free text on one line, with no control character to upset a terminal or a page."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]
