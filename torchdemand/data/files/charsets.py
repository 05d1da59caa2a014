"""From a text file's bytes to UTF-8, with an error or a warning if the encoding is unclear.

Almost any bytes decode as Windows-1252, so that is accepted only if it looks like Western text.
"""

import codecs
import re

from torchdemand.data.read_options import option
from torchdemand.errors import DataError, listing, warn

_CHUNK_BYTES = 1 << 16
_OTHER_ENCODINGS = ("gbk", "cp932", "cp949", "cp950", "cp1251", "cp1250")
_NON_ASCII = "[\x80-\U0010ffff]"
_LETTER = "[A-Za-zÀ-ÖØ-öø-ÿŒœŠšŽžŸ]"
_WORD_SEPARATORS = "\xa0€£¥¢–—…·•«»“”„‘’"
_SIGNS = _WORD_SEPARATORS + "°®™©´§×½¼¾²³ºªµ‰±¡¿\xad"
# The accented letters that Western languages put side by side.
_ACCENT_PAIRS = re.compile(
    "ç[ãõéàûâôèêáóúí]|[éâáóúíaàñ][éèêâçïôñ]|ñ[áíóú]|[äöüå][äöüåß]|õõ|[þð].|.[þð]"
)
_ONE_LETTER_WORDS = "àÀéÉèÈåÅøØáÁóÓíÍ"
# Letters that stand where only a Western language would put them.
_SURELY_WESTERN = re.compile(
    "[aeiouáéíóú]ñ[aeiouáéíóú]|ã[oe]|õe|è[a-z]{1,2}es?\\b|ès\\b|ê[tmcn][a-z]?e|ês\\b"
    "|à\\b|[òìù]\\b(?<=[rcsdi].)|ø[a-z]*(havn|borg|by|sund|er\\b)|sø\\b|[0-9]\\s?[ºª]|\\bn[ºª]|m[²³]"
)
_CENTRAL_EUROPEAN_LETTERS = ["ąćęłńóśźż", "áäčďéěíĺľňóôŕřšťúůýž", "áéíóöőúüű", "čćđšž", "ăâîşţ"]


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    encoding = encoding or _by_first_bytes(content[:200])
    if not encoding and _is_plain_utf8(content):
        return content
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise DataError(f"there is no encoding {encoding!r}.") from error
    except UnicodeDecodeError as error:
        if encoding or (western := _as_windows_1252(content)) is None:
            line = content.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"line {line} is not {encoding or 'UTF-8, and the file is not Windows-1252'}. Name "
                f"its encoding with {option('encoding')}, or save it as UTF-8."
                f"{_possible_encodings(content)}"
            ) from error
        text = western
    if "\0" in text:
        raise DataError("it is not a text file. Save it as CSV, xlsx or Parquet.")
    return text.lstrip("\ufeff").rstrip("\x1a").encode()


def _is_plain_utf8(content: bytes) -> bool:
    """Whether there is nothing to convert, strip or refuse. Chunks decode faster than the whole."""
    if content.startswith(codecs.BOM_UTF8) or content.endswith(b"\x1a") or b"\0" in content:
        return False
    chunks = (content[at : at + _CHUNK_BYTES] for at in range(0, len(content), _CHUNK_BYTES))
    try:
        for _ in codecs.iterdecode(chunks, "utf-8"):
            pass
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


def _as_windows_1252(content: bytes) -> str | None:
    """The text if it can be Windows-1252, with a warning if it could as well be something else."""
    accents = re.findall(_NON_ASCII, content.decode("utf-8", "replace"))
    text = _decoded(content, "cp1252")
    if text is None or accents.count("\ufffd") < len(accents) / 2:  # or it is damaged UTF-8
        return None
    words = [w for w in set(re.findall(f"(?:[A-Za-z]|{_NON_ASCII})+", text)) if not w.isascii()]
    garbled = sorted(word for word in words if _looks_garbled(word))
    if len(garbled) >= len(words) / 2 or _looks_japanese(content):
        return None
    central = _as_windows_1250(words, text)
    if doubtful := garbled or sorted(central):
        other = f"{option('encoding', 'cp1250')} gives {listing(map(central.get, doubtful), 3)}"
        remedy = f"name its encoding with {option('encoding')}" if garbled else other
        warn(
            "The file is not UTF-8, and was read as Windows-1252, with words such as "
            f"{listing(doubtful, 3)}. If those are garbled, {remedy}."
        )
    return text


def _looks_garbled(word: str) -> bool:
    """Whether no Western text would hold this run of letters and signs."""
    if re.search(f"(?!{_LETTER})(?![{_SIGNS}]){_NON_ASCII}", word):
        return True
    if re.search(f"{_LETTER}[³¹¼½¾¿£¥±ºª¡µ§°©²«»•“”‘„]{_LETTER}|[a-zß-ÿ][³¾¿¥£](?<!m³)|^³", word):
        return True
    for piece in re.split(f"[{_WORD_SEPARATORS}]", word):
        if len(piece) > 1 and not re.search("[A-Za-z]", piece):
            return True
        if re.fullmatch(f"(?![A-Za-z{_ONE_LETTER_WORDS}]){_LETTER}", piece):
            return True
    runs = re.findall(f"(?:(?![A-Za-z]){_LETTER}){{2,}}", word)
    return any(len(run) > 3 or not _ACCENT_PAIRS.search(run.lower()) for run in runs)


def _looks_japanese(content: bytes) -> bool:
    """Whether this is Shift JIS, whose characters look like a dash or quote and then a letter."""
    text = _decoded(content, "cp932")
    if text is None or not re.search(b"[\x81-\x9f]", content):
        return False
    return not re.search(f"[A-Za-z]{_NON_ASCII}|{_NON_ASCII}[a-z]", text)


def _as_windows_1250(words: list[str], text: str) -> dict[str, str]:
    """The words that differ in Windows-1250, if all words then fit one language's alphabet."""
    readings = {word: _decoded(word.encode("cp1252"), "cp1250") for word in words}
    if None in readings.values() or _SURELY_WESTERN.search(text[:1_000_000].lower()):
        return {}
    letters = {x for each in readings.values() for x in str(each).lower() if x.isalpha()}
    accented = {x for x in letters if not x.isascii()}
    if not any(accented.issubset(each) for each in _CENTRAL_EUROPEAN_LETTERS):
        return {}
    return {k: str(x) for k, x in readings.items() if x != k and re.search("[A-Za-z]", k)}


def _possible_encodings(content: bytes) -> str:
    """A sentence for an error message, or "" if none of the other encodings fits."""
    sample = content[: content.find(b"\n", 1_000_000) % (len(content) + 1)]
    possible = [name for name in _OTHER_ENCODINGS if _decoded(sample, name) is not None]
    return f" It could be {listing(possible, 6)}." if possible else ""


def _decoded(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return None
