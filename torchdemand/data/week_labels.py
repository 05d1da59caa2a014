"""Whether a time column's name says that it holds the first or the last day of a week."""

import re
import unicodedata
from typing import Literal

WeekLabels = Literal["first", "last"]

# Whole words, in lower case and without accents. A saved fit reads its time column's name again,
# so a change here changes what such fits mean.
_WORDS: dict[WeekLabels, str] = {
    "first": (
        r"start(s|ing|ed)?|strt|beg(in(s|ning)?)?|bgn|commenc(e|es|ing|ement)|comm|from|[bs]ow"
        r"|w ?[bc]|first ?(day|date)|week ?of$"
        r"|beginn|anfang|von|debut|inicio|inicial|comienzo|desde|inizio|poczatek|начал[оа]"
    ),
    "last": (
        r"end(s|ing|ed|g)?|thru|through|until|to$|eow|w ?e|last ?(day|date)"
        r"|ende|bis|fin(?! (week|wk|period|year|date))|fim|fine|hasta|cierre|termino|eind(e)?"
        r"|slutt?|koniec|конец|конца|окончани[ея]"
    ),
}
# Chinese and Japanese put no spaces between words.
_SIGNS: dict[WeekLabels, str] = {"first": "開始|开始|起始", "last": "終了|结束|結束|截止"}
# What may be joined to such a word with nothing between, as in "weekending" or "startdatum".
_BEFORE, _AFTER = "week|wk|period|wochen?|vecko|uge", "date|dt|day|datum|dato|week|ofweek"
_WEEKEND = r"\b((week|wk)end(?!ing|ed)\w*|wochenende|weekeinde?|fi[nm] de sema\w+|fine settimana)\b"


def labels_named(column: object) -> WeekLabels | None:
    """Whether a time column's name says that it holds first or last days, or None if neither."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", str(column))
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    words = re.sub(_WEEKEND, "", " ".join(re.findall(r"[^\W\d_]+", plain)))
    patterns = {side: rf"\b({_BEFORE})?({word})({_AFTER})?\b" for side, word in _WORDS.items()}
    said = [side for side in _WORDS if re.search(f"{patterns[side]}|{_SIGNS[side]}", words)]
    return said[0] if len(said) == 1 else None
