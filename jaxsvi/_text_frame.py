"""A pandas table whose labels and cells stay text in LaTeX, Markdown and HTML."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

# pandas' own escapes leave out <, > and |, which LaTeX's usual font prints as other signs.
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)
# A bracket is markup only where a link's address follows.
_MARKDOWN = re.compile(r"[\\`*_|<>&$~]|\](?=[(\[])")


def _for_latex(text: str) -> str:
    # After a row's end, these would be read as its options.
    return "{}" * text.startswith(("[", "*")) + text.translate(_LATEX)


class TextFrame(pd.DataFrame):
    """HTML needs nothing here, since pandas escapes it already."""

    @property
    def _constructor(self) -> type["TextFrame"]:
        return TextFrame

    def _escaped(self, escape: Callable[[str], str]) -> pd.DataFrame:
        def cell(value: object) -> object:
            return escape(" ".join(value.splitlines())) if isinstance(value, str) else value

        return pd.DataFrame(self).map(cell).rename(index=cell, columns=cell)

    def to_latex(self, *args: Any, escape: bool | None = True, **options: Any) -> Any:
        plain = pd.DataFrame(self) if escape is False else self._escaped(_for_latex)
        return plain.to_latex(*args, escape=False, **options)

    def to_markdown(self, *args: Any, **options: Any) -> Any:
        plain = self._escaped(lambda text: _MARKDOWN.sub(r"\\\g<0>", text))
        return plain.to_markdown(*args, **{"disable_numparse": True} | options)
