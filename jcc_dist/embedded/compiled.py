"""A program, compiled by this machine's C compiler and called from Python."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from jcc_dist.embedded.program import Program
from jcc_dist.embedded.text import singles
from jcc_dist.errors import JccError
from jcc_dist.numeric import Array

FLAGS = ("-std=c99", "-O2", "-ffp-contract=off", "-shared", "-fPIC")
OUTSIDE = 1  # as in the header: the highest status of a call that gives an input
_ADVICE = "Install gcc or clang, or set CC to a C compiler for this machine."


def compiler() -> list[str]:
    """The command of the C compiler: that in the variable CC, or else the first that is found."""
    stated = shlex.split(os.environ.get("CC", ""))
    for command in [stated] if stated else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    missing = f"CC names {stated[0]}, which is not found" if stated else "none is found"
    raise JccError(f"certifying a C controller needs a C compiler, and {missing}. {_ADVICE}")


class Compiled:
    """Runs many episodes side by side. Their *memories* are an array of the program's structs."""

    def __init__(self, program: Program) -> None:
        self._library = _load(program)
        self._is_table = program.values["is_table"]
        self._inputs = program.values["inputs"]
        self._memory_type = np.dtype((np.void, self._library.batch_struct_size()))

    def reset(self, draws: Array) -> Array:
        """The memories of episodes that begin with these draws from the mixture."""
        memories = np.zeros(len(draws), self._memory_type)
        draws = singles(draws)
        self._library.batch_begin(memories.ctypes, ctypes.c_int64(len(draws)), draws.ctypes)
        return memories

    def act(
        self, memories: Array, rows: Array, x: Array, failed: Array, paid: Array
    ) -> tuple[Array, Array]:
        """The inputs and the statuses for these rows of the memories, which change in place.

        Each episode is first told whether it has `failed`, and what it `paid` for its last step.
        """
        count = len(rows)
        if self._is_table:
            x = x.astype(np.intc)
            u = np.empty(count, np.intc)
        else:
            x = singles(x)
            u = np.empty((count, self._inputs), np.float32)
        status = np.empty(count, np.intc)
        given = rows.astype(np.int64), x, failed.astype(np.uint8), singles(paid)
        pointers = [np.ascontiguousarray(array).ctypes for array in given]
        self._library.batch_step(
            memories.ctypes, ctypes.c_int64(count), *pointers, u.ctypes, status.ctypes
        )
        return u.astype(np.int64 if self._is_table else float), status


def _load(program: Program) -> ctypes.CDLL:
    """Compile the very text that the export writes, beside a file that calls it for batches."""
    with tempfile.TemporaryDirectory(prefix="jcc-") as scratch:
        source = Path(scratch, "controller.c")
        batch = Path(scratch, "batch.c")
        library = Path(scratch, "controller.so")
        source.write_text(program.source, "utf-8")
        batch.write_text(program.rendered("batch.c"), "utf-8")
        Path(scratch, program.header_path.name).write_text(program.header(), "utf-8")
        command = [*compiler(), *FLAGS, "-o", str(library), str(source), str(batch), "-lm"]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            said = "\n".join(done.stderr.splitlines()[:5])
            raise JccError(f"{command[0]} did not compile the controller. {_ADVICE}\n{said}")
        try:
            return ctypes.CDLL(str(library))
        except OSError as error:
            raise JccError(
                f"the compiled controller cannot be loaded: {error}. {_ADVICE} If programs may not "
                "run from the folder for temporary files, set TMPDIR to another."
            ) from error
