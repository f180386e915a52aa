"""What MkDocs adds to the Markdown pages, which are written to be read in the repository too.

It makes a page of the notebook, and one of each file outside docs/ that a page links to. It also
fills in the reference, from the docstrings and from the commands' help.
"""

import html
import json
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer.main
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

from jcc_dist.cli import app

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")  # the path in a relative link
# On the site, what is generated replaces the words between these marks.
GENERATED = re.compile(r"<!-- generated: (\w+) -->.*?<!-- end -->", re.DOTALL)
PERCENT = re.compile(r"(<code.*?</code>)|(?<=\d)\s%", re.DOTALL)  # code is matched to be skipped
SHORT_CODE = re.compile(r"<code>(?=[^<\n]{1,24}</code>)")
LANGUAGES = {".py": "python", ".toml": "toml", ".yaml": "yaml", ".sh": "sh", "": "docker"}

# The public API by topic. The value is each class's or function's options for mkdocstrings.
_CONSTRUCTED = {"merge_init_into_class": True}
PYTHON_API: dict[str, dict[str, dict[str, Any]]] = {
    "Jobs": {
        "jcc_dist.load_job": {},
        "jcc_dist.Job": {"members": False},
        "jcc_dist.with_changes": {},
    },
    "Systems": {"jcc_dist.System": {}, "jcc_dist.table_from_arrays": {}},
    "Solving": {"jcc_dist.solve": {}, "jcc_dist.train": {}},
    "Runs and controllers": {
        "jcc_dist.load_run": {},
        "jcc_dist.Run": {},
        "jcc_dist.policy.controller.Controller": {},
    },
    "Clusters": {"jcc_dist.Client": _CONSTRUCTED, "jcc_dist.service.client.Handle": {}},
    "Reinforcement learning": {"jcc_dist.rl.environment.Environment": _CONSTRUCTED},
    "Errors": {"jcc_dist.JccError": {}, "jcc_dist.InputError": {}, "jcc_dist.UnreachableError": {}},
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add a page for each notebook, and for each file outside docs/ that is linked to."""
    pages = {}
    for file in files:
        if file.src_uri.endswith(".ipynb"):
            content = notebook_page(json.loads(file.content_string), file.name)
            pages[file.src_uri.replace(".ipynb", ".md")] = content
    for page in files.documentation_pages():
        for link in LINK.findall(page.content_string):
            path = outside_path(link, page.src_uri)
            if path and (ROOT / path).is_file():
                pages[f"files/{path}.md"] = listing(path)
    for uri, content in pages.items():
        is_listing = uri.startswith("files/")
        inclusion = InclusionLevel.NOT_IN_NAV if is_listing else InclusionLevel.INCLUDED
        files.append(File.generated(config, uri, content=content, inclusion=inclusion))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Fill in the reference, and point links at the pages that `on_files` has added."""
    uri = page.file.src_uri
    if uri.startswith("files/"):
        return markdown

    def on_site(match: re.Match[str]) -> str:
        link = match[0]
        if path := outside_path(link, uri):
            return posixpath.relpath(f"files/{path}.md", posixpath.dirname(uri) or ".")
        is_download = page.file.generated_by is not None
        return link if is_download else link.replace(".ipynb", ".md")

    writers = {"python": python_reference, "commands": command_reference}
    markdown = LINK.sub(on_site, markdown)
    return GENERATED.sub(lambda match: "\n\n".join(writers[match[1]]()), markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Prevent line breaks before a % and in short code, and unescape bars in tables like GitHub."""
    content = PERCENT.sub(lambda match: match[1] or "&nbsp;%", content)
    content = SHORT_CODE.sub('<code class="short">', content)
    return re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace("\\|", "|"), content)


def outside_path(link: str, page_uri: str) -> str | None:
    """The link's target as a path in the repository, or None if it lies in docs/."""
    path = posixpath.normpath(posixpath.join("docs", posixpath.dirname(page_uri), link))
    return None if path.startswith("docs/") else path


def listing(path: str) -> str:
    """A page that shows one of the repository's files, and that the search leaves out."""
    file = ROOT / path
    language = LANGUAGES.get(file.suffix, "text")
    settings = f"---\ntitle: {path}\nsearch:\n  exclude: true\nhide: [navigation, toc]\n---"
    return f"{settings}\n\n# {path}\n\n````{language}\n{file.read_text('utf-8')}````\n"


def notebook_page(notebook: dict[str, Any], name: str) -> str:
    """A notebook's cells with their stored outputs, as Markdown."""
    parts = []
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(source)
            continue
        parts.append(f"```python\n{source}\n```")
        parts += [f'<div class="output">{output_html(output)}</div>' for output in cell["outputs"]]
    parts.insert(1, f"[Download this notebook]({name}.ipynb) to run it in Jupyter.")
    return "\n\n".join(parts)


def output_html(output: dict[str, Any]) -> str:
    """One output of a cell, in the richest form that it has."""
    forms = output.get("data") or {"text/plain": output["text"]}
    if "text/html" in forms:
        return "".join(forms["text/html"])
    if "image/png" in forms:
        return f'<img alt="The plot of this cell" src="data:image/png;base64,{forms["image/png"]}">'
    return f"<pre>{html.escape(''.join(forms['text/plain']))}</pre>"


def python_reference() -> Iterator[str]:
    """The blocks that mkdocstrings turns into the reference of the Python API."""
    for topic, members in PYTHON_API.items():
        yield f"## {topic}"
        for name, options in members.items():
            yield f"::: {name}\n    options: {json.dumps(options)}"


def command_reference() -> Iterator[str]:
    """A section for each command, with its arguments and flags."""
    yield from _command_sections("jcc", typer.main.get_command(app))


def _command_sections(name: str, command: Any) -> Iterator[str]:
    subcommands = getattr(command, "commands", {})
    parameters = [each for each in command.params if not getattr(each, "hidden", False)]
    arguments = [_spelling(each) for each in parameters if each.param_type_name == "argument"]
    has_flags = len(parameters) > len(arguments)
    if parameters or not subcommands:
        words = [name, *arguments, "[FLAGS]" * has_flags, "COMMAND" * bool(subcommands)]
        yield f"## {name}"
        yield f"```text\n{' '.join(filter(None, words))}\n```"
        yield _as_markdown(command.help)
    if parameters:
        rows = [f"| `{_spelling(each)}` | {_meaning(each)} |" for each in parameters]
        yield "\n".join(["| argument or flag | meaning |", "| --- | --- |", *rows])
    for word, subcommand in subcommands.items():
        if not subcommand.hidden:
            yield from _command_sections(f"{name} {word}", subcommand)


def _spelling(parameter: Any) -> str:
    """How an argument or a flag is typed, such as `--set KEY=VALUE`."""
    placeholder = parameter.metavar or parameter.name.upper()
    if parameter.param_type_name == "argument":
        return placeholder if parameter.required else f"[{placeholder.strip('[]')}]"
    flags = " / ".join([*parameter.opts, *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {placeholder}"


def _meaning(parameter: Any) -> str:
    text = _as_markdown(parameter.help or "").replace("\n", " ")
    default = parameter.default
    if default is None or isinstance(default, bool):
        return text
    return f"{text} Default: `{default}`."


def _as_markdown(text: str) -> str:
    """Help text, with the flags that it mentions set as code."""
    return re.sub(r"`[^`]*`|(?<![\w-])(--[a-z-]+)", lambda m: f"`{m[1]}`" if m[1] else m[0], text)
