"""Turn the manual's TeX into MathML as the site is built, so that it needs no script."""

import html
import re

from latex2mathml.converter import convert

#: What pymdownx.arithmatex leaves for each formula: a span in a line, or a div on its own.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def mathml(found: re.Match) -> str:
    tag, tex = found[1], html.unescape(found[2])
    # The converter sets the name of a function with no space around it.
    tex = re.sub(r"\\ln\b", r"\\,\\ln\\,", tex)
    math = convert(tex, display="block" if tag == "div" else "inline")
    # It spaces /, ∂ and ∞ as operators.
    math = re.sub("<mo>(&#x0002F;|&#x02202;|&#x0221E;)</mo>", r"<mi>\1</mi>", math)
    # A prime is already raised, and is too small to see as a superscript.
    math = re.sub(r"<msup>(<mi>\w</mi><mi>&#x02032;</mi>)</msup>", r"<mrow>\1</mrow>", math)
    if "\\" in math:
        raise ValueError(f"This formula has a command that cannot be converted: {found[2]}")
    return f'<{tag} class="formula">{math}</{tag}>'


def on_page_content(content: str, **_: object) -> str:
    return FORMULA.sub(mathml, content)
