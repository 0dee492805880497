"""Spells a name so that a spreadsheet or pdfLaTeX takes it for the text that it is."""

import re
import unicodedata

# Apostrophes before a formula count as part of it, so that the guard can always be undone.
_FORMULA = r"(?='*(?:[\t\r]|\s*[=+\-@＝＋－＠]))"

_CHARACTERS = {character: "\\" + character for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # At the start of a row, these two would be options of the line break before it.
    "[": "{[}",
    "*": "{*}",
    **{"ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ı": r"\i{}"},
    **{
        "ø": r"\o{}",
        "Ø": r"\O{}",
        "ł": r"\l{}",
        "Ł": r"\L{}",
        "°": r"$^\circ$",
        "ς": r"$\varsigma$",
    },
    **{
        "–": r"\textendash{}",
        "—": r"\textemdash{}",
        "‘": "{`}",
        "’": "{'}",
        "“": "{``}",
        "”": "{''}",
    },
    **{"−": "$-$", "±": r"$\pm$", "×": r"$\times$", "·": r"$\cdot$", "→": r"$\to$"},
    **{"≤": r"$\leq$", "≥": r"$\geq$", "≠": r"$\neq$", "≈": r"$\approx$", "∞": r"$\infty$"},
    # LaTeX has no command for a Greek letter that looks like a Latin one.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)


def for_spreadsheet(text: str) -> str:
    """With an apostrophe first, if a spreadsheet would otherwise run it as a formula."""
    return re.sub(f"^{_FORMULA}", "'", text)


def from_spreadsheet(text: str) -> str:
    """The inverse of `for_spreadsheet`."""
    return re.sub(f"^'{_FORMULA}", "", text)


def marked_as_utf8(csv: str) -> str:
    """Without a byte-order mark, Excel reads anything beyond ASCII in a legacy code page."""
    return csv if csv.isascii() else "\ufeff" + csv


def for_latex(text: str) -> str:
    """ASCII that needs no package. A character that LaTeX's own fonts lack shows its code point."""
    spelt = "".join(map(_latex_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"-(?=-)", "-{}", spelt)  # Two hyphens would join into a dash.


def _latex_character(character: str) -> str:
    if character in _CHARACTERS or character.isascii():
        return _CHARACTERS.get(character, character)
    if "Α" <= character <= "Ω" or "α" <= character <= "ω":
        letter = unicodedata.name(character, "").rpartition(" ")[2].replace("LAMDA", "LAMBDA")
        if letter:
            return f"$\\{letter.capitalize() if character.isupper() else letter.lower()}$"
    base, *marks = list(unicodedata.normalize("NFD", character))
    if marks and all(mark in _ACCENTS for mark in marks):
        spelt = _latex_character(base)
        for mark in marks:
            spelt = f"\\{_ACCENTS[mark]}{{{spelt}}}"
        return spelt
    if (plain := unicodedata.normalize("NFKC", character)) != character:
        spelt, form = for_latex(plain), unicodedata.decomposition(character).partition(" ")[0]
        command = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(form)
        return f"{command}{{{spelt}}}" if command else spelt
    return f"{{[U+{ord(character):04X}]}}"
