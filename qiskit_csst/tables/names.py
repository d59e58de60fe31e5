"""What people call their columns. Each tuple lists patterns from the surest to the loosest."""

from __future__ import annotations

import re
from collections.abc import Sequence

from qiskit_csst.records.exports import ERROR_WORDS

TIME_UNIT = r"(?:[fpnuµμm]?s|secs?|(?:nano|micro|milli)?seconds?)"
_UNIT = rf"(?: ?[(\[].*[)\]]| ?/.+|[ _](?:in[ _].+|{TIME_UNIT}|dt))"
_WORDS = r"[ _/(\[][^,;\t]*"

SURE_TIME = ("times?", f"times?{_UNIT}", "(?-i:t)", f"(?-i:t){_UNIT}")
# These could also be a duration or a temperature.
TIME = (*SURE_TIME, f"times?{_WORDS}", "t", f"t{_WORDS}")

BASIS = (r"bas[ie]s", r"pauli|setting|(measurement|pauli)[ _]bas[ie]s")
BITSTRING = (r"bit[ _-]?strings?", r"bits|outcomes?")
SURE_COUNT = (r"counts?", r"frequency|occurrences")
# These could also number the rows, or count something else.
COUNT = (
    *SURE_COUNT,
    r"(n|num|no\.?|number|#)?[ _]?(of[ _])?(shots|counts|hits|events|occurrences|samples)",
    r"freqs?|frequencies|cnt|multiplicity|weights?|rep(etition|eat)?s|n|num|number|#|0",
)
PROBABILITY = r"p|probs?|probabilit(y|ies)|quasi.*|fraction"

UNNAMED = r"|unnamed: \d+"
INDEX = rf"{UNNAMED}|index"
# The columns of a long table: what a row is about, and its value.
LABEL = (
    r"observables?|obs|op(erator)?|label|name|pauli([ _]string)?|series|variable|quantity|term"
    r"|site|qubit"
)
VALUE = r"val(?:ue)?s?|mean|avg|average|estimates?|evs?|exp(?:ect(?:ation)?)?(?:[ _]?val(?:ue)?)?"

# What a header is apt to hold, and a sentence is not.
SERIES_NAME = re.compile(rf"[IXYZ]+|([XYZ]\d+ ?)+|(?i:(.*[\W_])?({ERROR_WORDS})(\W?|[_(].*))")


def matching(names: Sequence[str], *patterns: str) -> list[int]:
    """Return the columns that match, in any case, the first of `patterns` that any matches."""
    for pattern in patterns:
        regex = re.compile(pattern, re.IGNORECASE)
        if found := [column for column, name in enumerate(names) if regex.fullmatch(name)]:
            return found
    return []
