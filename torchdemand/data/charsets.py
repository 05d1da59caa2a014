"""From a text file's bytes to UTF-8, without guessing wrong in silence.

Any bytes can be read as Windows-1252, so a file that is not UTF-8 must look like Western text.
"""

import codecs
import re

from torchdemand.data.options import option
from torchdemand.errors import DataError, listing, warn

_PIECE = 1 << 16  # bytes
_OTHERS = ("gbk", "cp932", "cp949", "cp950", "cp1251", "cp1250")
_HIGH = "[\x80-\U0010ffff]"
_LETTER = "[A-Za-zÀ-ÖØ-öø-ÿŒœŠšŽžŸ]"
_SPACERS = "\xa0€£¥¢–—…·•«»“”„‘’"
_SIGNS = _SPACERS + "°®™©´§×½¼¾²³ºªµ‰±¡¿\xad"
# The accented letters that Western languages put side by side.
_PAIRS = re.compile("ç[ãõéàûâôèêáóúí]|[éâáóúíaàñ][éèêâçïôñ]|ñ[áíóú]|[äöüå][äöüåß]|õõ|[þð].|.[þð]")
_WORDS_OF_ONE = "àÀéÉèÈåÅøØáÁóÓíÍ"
# Letters that stand where only a Western language would put them.
_SURELY_WESTERN = re.compile(
    "[aeiouáéíóú]ñ[aeiouáéíóú]|ã[oe]|õe|è[a-z]{1,2}es?\\b|ès\\b|ê[tmcn][a-z]?e|ês\\b"
    "|à\\b|[òìù]\\b(?<=[rcsdi].)|ø[a-z]*(havn|borg|by|sund|er\\b)|sø\\b|[0-9]\\s?[ºª]|\\bn[ºª]|m[²³]"
)
_CENTRAL = ["ąćęłńóśźż", "áäčďéěíĺľňóôŕřšťúůýž", "áéíóöőúüű", "čćđšž", "ăâîşţ"]


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    encoding = encoding or _by_first_bytes(content[:200])
    if not encoding and _is_plain_utf8(content):
        return content
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise DataError(f"there is no encoding {encoding!r}.") from error
    except UnicodeDecodeError as error:
        if encoding or (western := _as_western(content)) is None:
            line = content.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"line {line} is not {encoding or 'UTF-8, and the file is not Windows-1252'}. Name "
                f"its encoding with {option('encoding')}, or save it as UTF-8."
                f"{_candidates(content)}"
            ) from error
        text = western
    if "\0" in text:
        raise DataError("it is not a text file. Save it as CSV, xlsx or Parquet.")
    return text.lstrip("\ufeff").rstrip("\x1a").encode()


def _is_plain_utf8(content: bytes) -> bool:
    """Whether there is nothing to convert, strip or refuse. Pieces decode faster than the whole."""
    if content.startswith(codecs.BOM_UTF8) or content.endswith(b"\x1a") or b"\0" in content:
        return False
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for first in range(0, len(content), _PIECE):
            decoder.decode(content[first : first + _PIECE], final=first + _PIECE >= len(content))
    except UnicodeDecodeError:
        return False
    return True


def _by_first_bytes(start: bytes) -> str | None:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _as_western(content: bytes) -> str | None:
    """The text if it can be Windows-1252, with a warning if it could as well be something else."""
    accents = re.findall(_HIGH, content.decode("utf-8", "replace"))
    text = _decoded(content, "cp1252")
    if text is None or accents.count("\ufffd") < len(accents) / 2:  # or it is damaged UTF-8
        return None
    words = [w for w in set(re.findall(f"(?:[A-Za-z]|{_HIGH})+", text)) if not w.isascii()]
    odd = sorted(word for word in words if _is_odd(word))
    if len(odd) >= len(words) / 2 or _looks_japanese(content):
        return None
    central = _central_readings(words, text)
    if doubtful := odd or sorted(central):
        other = f"{option('encoding', 'cp1250')} gives {listing(map(central.get, doubtful), 3)}"
        remedy = f"name its encoding with {option('encoding')}" if odd else other
        warn(
            "The file is not UTF-8, and was read as Windows-1252, with words such as "
            f"{listing(doubtful, 3)}. If those are garbled, {remedy}."
        )
    return text


def _is_odd(word: str) -> bool:
    """Whether no Western text would hold this run of letters and signs."""
    if re.search(f"(?!{_LETTER})(?![{_SIGNS}]){_HIGH}", word):
        return True
    if re.search(f"{_LETTER}[³¹¼½¾¿£¥±ºª¡µ§°©²«»•“”‘„]{_LETTER}|[a-zß-ÿ][³¾¿¥£](?<!m³)|^³", word):
        return True
    for piece in re.split(f"[{_SPACERS}]", word):
        if len(piece) > 1 and not re.search("[A-Za-z]", piece):
            return True
        if re.fullmatch(f"(?![A-Za-z{_WORDS_OF_ONE}]){_LETTER}", piece):
            return True
    runs = re.findall(f"(?:(?![A-Za-z]){_LETTER}){{2,}}", word)
    return any(len(run) > 3 or not _PAIRS.search(run.lower()) for run in runs)


def _looks_japanese(content: bytes) -> bool:
    """Its two-byte codes can pass for a dash or a quote, and a letter. Those would split words."""
    text = _decoded(content, "cp932")
    if text is None or not re.search(b"[\x81-\x9f]", content):
        return False
    return not re.search(f"[A-Za-z]{_HIGH}|{_HIGH}[a-z]", text)


def _central_readings(words: list[str], text: str) -> dict[str, str]:
    """The words that Windows-1250 reads otherwise, if all of them then fit one language."""
    readings = {word: _decoded(word.encode("cp1252"), "cp1250") for word in words}
    if None in readings.values() or _SURELY_WESTERN.search(text[:1_000_000].lower()):
        return {}
    letters = {x for each in readings.values() for x in str(each).lower() if x.isalpha()}
    if not any({x for x in letters if not x.isascii()} <= set(each) for each in _CENTRAL):
        return {}
    return {k: str(x) for k, x in readings.items() if x != k and re.search("[A-Za-z]", k)}


def _candidates(content: bytes) -> str:
    sample = content[: content.find(b"\n", 1_000_000) % (len(content) + 1)]
    possible = [name for name in _OTHERS if _decoded(sample, name) is not None]
    return f" It could be {listing(possible, 6)}." if possible else ""


def _decoded(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return None
