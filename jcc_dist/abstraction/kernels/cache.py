"""Kernels kept on disk for later jobs with the same system, world and grid."""

import contextlib
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jcc_dist.abstraction.kernels.builder import KernelBuilder, KernelPart
from jcc_dist.abstraction.stored import Kernel
from jcc_dist.jit import source_digest
from jcc_dist.numeric import Array, digest, frozen

MOST_BYTES = 8 * 2**30  # the kernels used longest ago make room


def key_of(builder: KernelBuilder, sources: Array) -> str | None:
    """Equal only for equal kernels. None if that cannot be told, and so nothing may be kept."""
    if (evidence := builder.evidence(sources)) is None:
        return None
    layout, world = builder.layout, builder.layout.problem.world
    kind = type(builder).__name__
    settings = kind, layout.bases, world.segments, world.ends_at_target, layout.actions
    regions: list[Any] = []
    if task := layout.problem.task:
        shapes = world.region_geometry(task.automaton.regions, layout.k + 1)
        regions += [*shapes, task.automaton.letters, task.automaton.settles]
    return digest(
        [
            source_digest(KernelBuilder.__module__),
            *settings,
            sources,
            layout.settings.spread_on(len(world.bounds)),
            *layout.grid,
            *layout.leaving[1],
            *layout.landing,
            layout.k * layout.problem.timed,
            *world.geometry,
            *world.passing_geometry,
            *world.following.geometry,
            *regions,
            *evidence,
        ]
    )


def load(folder: Path, key: str) -> KernelPart | None:
    """None if there is no such kernel, or it fails its checksum."""
    path = folder / f"{key}.npz"
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            found = KernelPart(
                Kernel(*(frozen(arrays[name]) for name in Kernel._fields)), arrays["stencil"]
            )
        path.touch()
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
    return found


def save(folder: Path, key: str, built: KernelPart) -> None:
    """A cache that cannot be written is no reason to stop."""
    draft = folder / f"{uuid.uuid4().hex}.partial"
    with contextlib.suppress(OSError):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                np.savez(file, stencil=built.stencil, **built.kernel._asdict())
            draft.replace(folder / f"{key}.npz")
        finally:
            draft.unlink(missing_ok=True)
        held = 0
        for path in sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime):
            if (held := held + path.stat().st_size) > MOST_BYTES:
                path.unlink()
