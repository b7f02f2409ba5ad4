"""The energy calibration in a header: numbered terms, named terms, a list or an equation."""

import re
from dataclasses import dataclass

from daq.files import doubts, fields, scales
from daq.files.text import GAP
from daq.spectrum import Calibration

_NUMBER = r"[-+]?(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:e[-+]?[0-9]++)?"
_CALIBRATION = r"[ck]alibr|étalonn|калибр|energy[ _]?(?:cal|fit|coef)"
_OTHER_CURVE = re.compile(r"fwhm|shape|\beffic|resol|width|knee|\bdate|\bfile")
_NUMBERED = re.compile(
    rf"(?<![^\W_])(?:[ac]|coef[a-z]*|cal[a-z]*)[ _]?([0-9]) *+[:=,;\t]{GAP}({_NUMBER})"
)
_NAMES = "offset|intercept|achsenabschnitt", "slope|steigung|kev ?(?:/|per) ?ch[a-z]*", "quadratic"
_OXFORD = r"\ba = ", r"\bb = ", r"\bc = "
_LIST = re.compile(
    rf"(?:{_CALIBRATION})[^\s0-9:=,;]*+(?:[ _](?:coef\w*|param\w*))?{GAP}[(\[]?"
    rf"({_NUMBER}(?:[\s,;]++{_NUMBER})+)[)\]]?[\s,;]*+(?:[km]?ev)?[\s,;]*$"
)
_EQUATION = re.compile(r"\b(?:e|energ\w+|kev) ?(?:[(\[][a-z]+[)\]] ?)?=([^=;]+)")
_TERM = re.compile(
    rf"\+?({_NUMBER})(?:[*·]?(ch[a-z]*|kanal|bin|[cnx])(?:(?:\^|\*\*)([0-9])|(²))?)?"
)
_UNIT = re.compile(r"(?:energy[ _]?|;\s*)unit *[:=] *([a-zµ]+)")
_LAST_UNIT = re.compile(rf"(?m)(?:{_CALIBRATION}|slope).*\b(mev|ev)\b")


@dataclass(frozen=True, slots=True)
class NotedScale:
    terms: list[str]
    unit: str
    unread: str
    """A line that seems to hold a scale."""

    def calibration(self, channels: int, first: float) -> Calibration | None:
        unit_kev = scales.KEV_PER_UNIT.get(self.unit)
        if not self.terms and self.unread:
            doubts.unreadable("calibration", self.unread)
        elif self.terms and not unit_kev:
            doubts.note(f"its scale is in {self.unit!r}, which is no energy")
        return scales.from_polynomial(self.terms, channels, first, unit_kev) if unit_kev else None


def read(lines: list[str]) -> NotedScale:
    lines = [_with_decimal_points(line.lower()) for line in lines]
    lines = [line for line in lines if not _OTHER_CURVE.search(line)]
    header = "\n".join(lines)
    terms = next(filter(None, map(_equation, lines)), [])
    if not terms and re.search(f"{_CALIBRATION}|kev", header):
        terms = _numbered(header) or _named(header) or _listed(lines)
    unit = _UNIT.search(header) or _LAST_UNIT.search(header)
    numeric = (line for line in lines if len(re.findall(r"[0-9]\.[0-9]", line)) > 1)
    unread = next((line for line in numeric if re.search(_CALIBRATION, line)), "")
    return NotedScale(terms, unit[1] if unit else "kev", unread)


def _with_decimal_points(line: str) -> str:
    """A comma between digits is a decimal one, unless commas part a list."""
    if "." in line or re.search(r"[0-9],-?[0-9e]+,-?[0-9]|[^0-9],[-0-9]+,[-0-9]", line):
        return line
    return re.sub(r"(?<=[0-9]),(?=[0-9])", ".", line)


def _numbered(header: str) -> list[str]:
    terms = dict(reversed(_NUMBERED.findall(header)))
    if "0" not in terms or "1" not in terms:
        return []
    return [terms.get(str(power), "0") for power in range(int(max(terms)) + 1)]


def _named(header: str) -> list[str]:
    # Elsewhere, A could be the slope.
    names = _OXFORD if re.search("conversion gain.*calibration", header) else _NAMES
    found = [re.search(rf"(?:{name})(?: ?\([^)]*\))?{GAP}({_NUMBER})", header) for name in names]
    return [term[1] if term else "0" for term in found] if found[1] else []


def _listed(lines: list[str]) -> list[str]:
    listed = next(filter(None, map(_LIST.search, lines)), None)
    return re.findall(_NUMBER, listed[1]) if listed else []


def _equation(line: str) -> list[str]:
    if (found := _EQUATION.search(line)) is None:
        return []
    text = re.sub(r"\s|kev|[,\"]+$", "", found[1]).replace("+-", "-")
    terms: dict[int, float] = {}
    at = 0
    while term := _TERM.match(text, at):
        power = int(term[3] or (2 if term[4] else bool(term[2])))
        terms[power], at = terms.get(power, 0) + (fields.number(term[1]) or 0), term.end()
    if at < len(text) or 1 not in terms:
        return []
    return [str(terms.get(power, 0)) for power in range(max(terms) + 1)]
