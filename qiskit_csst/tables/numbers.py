"""Numbers as programs and people spell them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

NO_DATA = frozenset(
    {"", "nan", "na", "n/a", "#n/a", "<na>", "none", "null", "-", "--", "–", "—"}
    | {"missing", "missing[]", 'missing["notavailable"]', "indeterminate"}
)

_STARTS_NUMBER = re.compile(r"""(?:[(\['"={\s]|np\.\w+|tensor|array|Around)*[+\-−]?[.,]?\d""")
# Such as 1.234 or 12,500, where the mark could be decimal or set off thousands.
_GROUPED = r"[+\-−]?[1-9]\d{0,2}MARK\d{3}"
_IS_GROUPED = re.compile(_GROUPED.replace("MARK", "[.,]"))
_DECIMAL = rf"(?m)^(?!{_GROUPED}$)[+\-−]?\d*((?!MARK)[., \xa0\u202f]\d{{3}})*MARK\d+([eE].?\d+)?$"
# Such as 1,234.5, 1.234,5 or 1 234, which can be read in only one way.
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}( |[.,](?=\d{3}[.,]))\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
# Not bare parentheses, by which a spreadsheet can mean a minus sign.
_WRAPPED = re.compile(r"(?:(?:np\.[a-z]+\d+|tensor|array)\(|\[)([^()]*)[)\]]")
# The exponents of Fortran and Mathematica, and the precision that the latter may put first.
_EXPONENT = re.compile(r"(?<=[\d.])(?:`[\d.]*)?(?:[dD]|\*\^|\s?[*×x]\s?10\^)(?=[+-]?\d)")
_IMAGINARY = re.compile(r"(?<=[\d.])\s?\*?\s?(?:[ijIJ]|im)$")
_FRACTION = re.compile(r"([+-]?\d{1,18})/([1-9]\d{0,17})")
_PLUS_MINUS = re.compile(
    r"(?:\(|Around\[)?(?P<value>.+?)\s?(?:±|\+/-|(?<=[\d.])\+-|, )\s?(?P<error>[^)\]]*[\d.n])[)\]]?"
    r"(?P<power>[eE][+-]?\d+)?"
)
_CONCISE = re.compile(
    r"(?P<value>[+\-−]?(?=[.,]?\d)\d*[.,]?(?P<decimals>\d*)) ?"
    r"\((?P<error>[\d.,]+)\)(?P<power>[eE][+-]?\d+)?"
)


def plain_number(cell: str) -> str:
    """Respell a real number as `float` reads it. Anything else stays unreadable."""
    cell = unicodedata.normalize("NFKC", re.sub("[⁰¹²³⁴-⁹]", "^", cell)).replace("−", "-")
    if wrapped := _WRAPPED.fullmatch(cell):
        cell = wrapped[1]
    if grouped := _THOUSANDS.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    cell = _EXPONENT.sub("e", cell.replace(",", ".")).partition("`")[0]
    if fraction := _FRACTION.fullmatch(cell):
        return repr(int(fraction[1]) / int(fraction[2]))
    if (number := as_complex(cell)) is not None:
        is_real = abs(number.imag) <= max(1e-7 * abs(number.real), 1e-14)
        return repr(number.real) if is_real else cell
    return cell


def as_complex(cell: str) -> complex | None:
    """Return a number that is written with an imaginary part."""
    spelled, found = _IMAGINARY.subn("j", cell.removeprefix("(").removesuffix(")"))
    try:
        return complex(spelled.replace(" ", "").replace("+-", "-")) if found else None
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    try:
        float(cell if cell.replace(".", "").isdigit() else plain_number(cell))
    except ValueError:
        return False
    return True


def starts_number(cell: str) -> bool:
    """Whether a cell was meant as a number, even if it cannot be read."""
    return bool(_STARTS_NUMBER.match(cell))


def is_grouped(cell: str) -> bool:
    """Whether a cell could be a whole number with its thousands set off."""
    return bool(_IS_GROUPED.fullmatch(cell))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the marks that some cell uses in a way that can only be decimal."""
    joined = "\n".join(cells)
    present = filter(joined.__contains__, ".,")
    return {mark for mark in present if re.search(_DECIMAL.replace("MARK", f"[{mark}]"), joined)}


def value_and_error(cell: str) -> tuple[str, str] | None:
    """Split 0.9±0.01, (9+/-0.1)e-1, 0.90(1) or Around[0.9, 0.01]."""
    is_pair = "," in cell and not re.search(r"±|\+/?-|Around", cell)
    if found := _CONCISE.fullmatch(cell):
        error = found["error"]
        if error.isdigit() and re.search("[.,]", found["value"]):
            error = f"{Decimal(error).scaleb(-len(found['decimals'])):f}"
    elif not is_pair and (found := _PLUS_MINUS.fullmatch(cell)):
        error = found["error"]
    else:
        return None
    power = found["power"] or ""
    return found["value"] + power, error + power
