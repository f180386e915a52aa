"""Runs a notebook's cells in this process, and records their outputs as Jupyter would."""

import ast
import base64
import io
from contextlib import redirect_stdout

import matplotlib.pyplot as plt


def execute(notebook):
    """Run the code cells in order, and replace their outputs. Returns the cells' variables."""
    plt.switch_backend("agg")  # or `show` would open a window, and wait
    names = {"__name__": "__main__"}
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    for count, cell in enumerate(cells, start=1):
        with redirect_stdout(io.StringIO()) as printed:
            value = _evaluate("".join(cell["source"]), names)
        outputs = []
        if lines := printed.getvalue().splitlines(keepends=True):
            outputs.append({"output_type": "stream", "name": "stdout", "text": lines})
        if hasattr(value, "_repr_html_"):
            outputs.append(_displayed("text/html", value._repr_html_().splitlines(keepends=True)))
        outputs += [_displayed("image/png", _closed_figure(number)) for number in plt.get_fignums()]
        cell.update(execution_count=count, outputs=outputs)
    return names


def _evaluate(source, names):
    """Run a cell, and return the value of its last statement if that is an expression."""
    module = ast.parse(source)
    last = module.body.pop().value if isinstance(module.body[-1], ast.Expr) else None
    exec(compile(module, "<cell>", "exec"), names)
    return last and eval(compile(ast.Expression(last), "<cell>", "eval"), names)


def _displayed(media_type, content):
    return {"output_type": "display_data", "data": {media_type: content}, "metadata": {}}


def _closed_figure(number):
    """Close a figure of pyplot, and return it as a PNG in Base64."""
    buffer = io.BytesIO()
    plt.figure(number).savefig(buffer, format="png")
    plt.close(number)
    return base64.b64encode(buffer.getvalue()).decode()
