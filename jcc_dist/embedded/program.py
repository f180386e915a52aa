"""A controller as C source, put together from parts that each have a template and some tables."""

import re
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from jcc_dist.embedded import text
from jcc_dist.errors import InputError
from jcc_dist.messages import shown
from jcc_dist.numeric import Array

ALIGNMENT = 32  # bytes: the most to which a compiler aligns a table
# What a part may tell the interface, and what holds if none does.
_TRAITS = {"spent": None, "task_states": 0, "has_surcharges": False, "sees_failure": False}
_LIBRARY_HEADERS = ("math", "stdint", "features")  # which a header of ours would hide
# Names whose type NAME_t the C library has already.
_LIBRARY_TYPES = re.compile(
    r"u?int(_least|_fast)?(8|16|32|64|max|ptr)|float|double|s?size|wchar|wint|ptrdiff|time|timer"
    r"|clock|l?div|mode|key|id|pid|uid|gid|dev|off|locale|register|pthread"
)


class Part(NamedTuple):
    """A piece of the C file. Its template has a block of `tables` and a block of `code`."""

    template: str
    # The most that its machine code takes. The tests hold this against gcc for two processors.
    code_bytes: int
    tables: Mapping[str, Array]
    values: Mapping[str, Any]  # for the templates, which all see those of all parts


def size_of(parts: Sequence[Part]) -> int:
    """The most bytes of flash memory that these parts take."""
    tables = [table for part in parts for table in part.tables.values()]
    padded = sum(-(-table.nbytes // ALIGNMENT) * ALIGNMENT for table in tables)
    return padded + sum(part.code_bytes for part in parts)


def name_for(path: Path) -> str:
    """The word with which the identifiers of this C file begin."""
    stem = path.stem
    if stem in _LIBRARY_HEADERS or not stem.isprintable() or re.search(r"""["\\]|\?\?""", stem):
        raise InputError(f"C cannot include a header called {shown(stem)}. Choose another name.")
    name = text.word(stem)
    is_usable = name[:1].isalpha() and not _LIBRARY_TYPES.fullmatch(name)
    return name if is_usable else f"controller_{name}".rstrip("_")


class Program:
    """The C file at `path`, and its header. Each part's code may call that of earlier parts."""

    def __init__(self, path: Path, parts: Sequence[Part]) -> None:
        self.path = path
        self.header_path = path.with_suffix(".h")
        self.size = size_of(parts)
        self._parts = parts
        tables = {name: table for part in parts for name, table in part.tables.items()}
        name = name_for(path)
        self.values: dict[str, Any] = _TRAITS | {
            "name": name,
            "NAME": name.upper(),
            "header": self.header_path.name,
            "has": tables.__contains__,
            "table": lambda name: text.definition(name, tables[name]),
        }
        for part in parts:
            self.values |= part.values

    @cached_property
    def source(self) -> str:
        """The text of the C file."""
        blocks = {name: self._blocks(name) for name in ("tables", "code")}
        return self.rendered("controller.c", **blocks)

    def header(self, report: Sequence[str] = ()) -> str:
        """The text of the header, with the lines of the report in its first comment."""
        return self.rendered("controller.h", report=map(text.comment, report))

    def rendered(self, template: str, **more: Any) -> str:
        """The text of one whole template, for this program."""
        return _template(template).render(self.values | more)

    def _blocks(self, name: str) -> list[str]:
        templates = [_template(part.template) for part in self._parts]
        blocks = [each.blocks[name](each.new_context(self.values)) for each in templates]
        return ["".join(block).strip() for block in blocks]


@cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(f"{name}.jinja")
