"""Turns LaTeX into MathML while the site is built, so that a browser needs no script for it."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)


def on_page_content(content: str, **_: object) -> str:
    def as_mathml(formula: re.Match[str]) -> str:
        display = "block" if formula[1] == "div" else "inline"
        mathml = convert(html.unescape(formula[2]), display=display)
        if "\\" in mathml:
            raise PluginError(f"a command in this formula is not known: {formula[2]}")
        return mathml

    return FORMULA.sub(as_mathml, content)
