"""How results show themselves, in a terminal and in a notebook."""

import textwrap
from html import escape

import pandas as pd

# Points are wrapped to about the width of a check's table.
_WIDTH = 100


def _brief(value: float) -> str:
    return f"{value:.3g}"


class Printed:
    """A result whose `__str__` serves for `print`, the prompt and a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"


class Tabled:
    """A result that shows a headline, a table and notes.

    The HTML inherits its colours, so it follows a notebook's light or dark theme.
    """

    def _parts(self) -> tuple[str, pd.DataFrame, list[str]]:
        """The headline, the table, and the notes below it."""
        raise NotImplementedError

    def _opening(self) -> list[str]:
        """Points between the headline and the table."""
        return []

    def _conclusion(self) -> str:
        """A sentence after those points."""
        return ""

    def __repr__(self) -> str:
        headline, table, notes = self._parts()
        points = self._opening()
        lines = [headline]
        for point in points:
            lines.append(textwrap.fill(point, _WIDTH, initial_indent="- ", subsequent_indent="  "))
        lines += textwrap.wrap(self._conclusion(), _WIDTH, break_on_hyphens=False)
        if points:
            lines.append("")
        lines.append(table.to_string(float_format=_brief, na_rep="-"))
        return "\n".join(lines + notes)

    def _repr_html_(self) -> str:
        headline, table, notes = self._parts()
        parts = [f"<p><b>{escape(headline)}</b></p>"]
        points = "".join(f"<li>{escape(point)}</li>" for point in self._opening())
        if points:
            parts.append(f"<ul>{points}</ul>")
        if self._conclusion():
            parts.append(f"<p>{escape(self._conclusion())}</p>")
        body = table.to_html(float_format=_brief, na_rep="-", escape=True, border=0)
        parts.append(body.replace("<table", '<table style="color: inherit"', 1))
        parts += [f"<p>{escape(note)}</p>" for note in notes]
        # Or a notebook would typeset what lies between two dollar signs in users' labels.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
