"""Reading ROS occupancy maps: a YAML file and its image. Only what ROS calls free is safe."""

import io
import logging
import math
import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from jcc_dist.errors import InputError
from jcc_dist.job.files import MB, beside, read_bytes, read_text
from jcc_dist.messages import naming_source, nearest, shown, suggestion
from jcc_dist.numeric import Array
from jcc_dist.problem.continuous.raster import Raster
from jcc_dist.result_warnings import warn
from jcc_dist.threads import PROCESS_SETTINGS

# Limits far above any real map, so that a wrong file is refused before it fills the memory.
MAX_YAML_BYTES = MB // 10
MAX_BRACKETS = 200
MAX_IMAGE_BYTES = 500 * MB
MAX_PIXELS = 64_000_000

_FORMATS = ["PPM", "PNG", "BMP", "JPEG", "TIFF", "GIF"]  # Pillow reads PGM as PPM
_MODES = ["trinary", "scale", "raw"]
_REQUIRED = {  # each key, with an example for the message
    "image": "map.pgm",
    "resolution": "0.05",
    "origin": "[0.0, 0.0, 0.0]",
    "negate": "0",
    "occupied_thresh": "0.65",
    "free_thresh": "0.196",
}
_FALSE = ("0", "false", "no", "off")
_TRUE = ("1", "true", "yes", "on")
_ALIGNED = 0.01  # in pixels: a yaw that moves none by more than this is rounding
_UNKNOWN_GREY = 205  # what the map saver paints unknown space with

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MapFile:
    """What a map's YAML file says."""

    image: Path
    resolution: float
    origin: tuple[float, float, float]  # x, y, yaw
    negate: bool
    occupied_thresh: float  # only for a run's copy of the file: unknown space is unsafe too
    free_thresh: float
    mode: str


def read_map_file(path: Path) -> MapFile:
    """Read and check a map's YAML file, without opening its image."""
    with naming_source(path):
        keys = _yaml_keys(read_text(path, MAX_YAML_BYTES))
        for key, example in _REQUIRED.items():
            if not keys.get(key):
                match = nearest(key, keys.keys() - _REQUIRED.keys() - {"mode"})
                hint = f"Is {shown(match)} a misspelling?" if match else f"Add {key}: {example}"
                raise InputError(f"{key} is missing. {hint}")
        if not isinstance(keys["image"], str):
            raise InputError("image must be the name of a PGM or PNG file.")
        mode = str(keys.get("mode", "trinary")).lower()
        if mode not in _MODES:
            raise InputError(f"there is no mode {shown(mode)}. {suggestion(mode, _MODES)}")
        negate = str(keys["negate"]).lower()
        if negate not in _FALSE + _TRUE:
            raise InputError(f"negate must be 0 or 1, not {shown(negate)}.")
        resolution = _number("resolution", keys["resolution"])
        occupied = _number("occupied_thresh", keys["occupied_thresh"])
        free = _number("free_thresh", keys["free_thresh"])
        if not 1e-9 <= resolution <= 1e9:
            raise InputError(f"resolution must be a pixel's width, above 0, not {resolution:g}.")
        if not 0 <= free <= occupied <= 1:
            raise InputError(
                f"free_thresh is {free:g} and occupied_thresh {occupied:g}. Both must be from "
                "0 to 1, and free_thresh the lower."
            )
        return MapFile(
            image=_image_path(path, keys["image"]),
            resolution=resolution,
            origin=_origin(path, keys["origin"]),
            negate=negate in _TRUE,
            occupied_thresh=occupied,
            free_thresh=free,
            mode=mode,
        )


def blocked_pixels(file: MapFile) -> Array:
    """Whether each pixel is not free, with x along the first axis and y, upward, the second."""
    with naming_source(file.image):
        shade, alpha = _pixels(read_bytes(file.image, MAX_IMAGE_BYTES))
    grey = np.rint(shade * 255)
    if file.mode == "raw":
        free = grey == 0
    else:
        free = _is_free(file, shade)
        if alpha is not None:
            free &= alpha == 1
    if file.mode == "trinary":
        if alpha is not None:
            free &= ~_disputed(file, free, shade, alpha)
        _warn_of_unknown(file, free & (grey == _UNKNOWN_GREY))
    return np.ascontiguousarray(~free[::-1].T)  # an image's rows run downward


def placed(file: MapFile, blocked: Array) -> Raster:
    """The pixels in the world. A map that is turned by right angles gets the world's axes."""
    x, y, yaw = file.origin
    quarters = round(yaw / (math.pi / 2))
    if abs(yaw - quarters * math.pi / 2) * max(blocked.shape) > _ALIGNED:
        return Raster(blocked, (x, y), file.resolution, yaw)
    if quarters % 4:
        x, y = Raster(blocked, (x, y), file.resolution, quarters * math.pi / 2).extent[:, 0]
    return Raster(np.ascontiguousarray(np.rot90(blocked, quarters)), (x, y), file.resolution)


def widened(blocked: Array, radius: float) -> Array:
    """Block every pixel with a point nearer than `radius` pixels to a blocked one or the edge."""
    if radius == 0:
        return blocked
    from scipy import ndimage

    # The gap between two pixels is the distance from one's centre to the other's neighbours'.
    touching = ndimage.binary_dilation(blocked, np.ones((3, 3), bool), border_value=True)
    return ndimage.distance_transform_edt(~touching) < radius * (1 - 1e-9)


def _is_free(file: MapFile, shade: Array) -> Array:
    """The map server's rule: dark means occupied, unless the file says `negate`."""
    occupancy = shade if file.negate else 1 - shade
    return occupancy < file.free_thresh


def _disputed(file: MapFile, free: Array, shade: Array, alpha: Array) -> Array:
    """The free pixels that older map servers block, as they average alpha in with the colours."""
    disputed = free & ~_is_free(file, (3 * shade + alpha) / 4)
    if disputed.any():
        warn(
            log,
            "%s has an alpha channel, with which versions of ROS disagree on %d pixels. "
            "They count as unsafe: save the image without alpha to free them.",
            file.image.name,
            disputed.sum(),
        )
    return disputed


def _warn_of_unknown(file: MapFile, unknown_but_free: Array) -> None:
    if unknown_but_free.any():
        warn(
            log,
            "%s has %d pixels of the grey that usually means unknown, but with free_thresh "
            "%g they are free, as in ROS. Lower it to 0.196 to make them unsafe.",
            file.image.name,
            unknown_but_free.sum(),
            file.free_thresh,
        )


def _image_path(path: Path, name: str) -> Path:
    """The image that the YAML file names or, failing that, one of the same name beside it.

    Map savers write the path that the image had on the robot.
    """
    stated = beside(path.parent, name)
    moved = beside(path.parent, PureWindowsPath(name).name)
    if os.access(stated, os.F_OK) or not os.access(moved, os.F_OK):
        return stated
    warn(log, "%s names the image %s, which is not there. Using %s.", path.name, name, moved)
    return moved


def _yaml_keys(text: str) -> dict[str, Any]:
    """The top level as text and lists of text, which spares us YAML's guesses at types."""
    import yaml

    too_deep = InputError("it is nested too deeply. A map needs one list, its origin.")
    if text.count("[") + text.count("{") > MAX_BRACKETS:
        raise too_deep
    try:
        root = yaml.compose(text.replace(":\xa0", ": "), yaml.BaseLoader)
    except RecursionError:
        raise too_deep from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"line {mark.line + 1}" if mark else "this"
        fault = getattr(error, "problem", "it holds a special character")
        raise InputError(
            f"{place} is not valid YAML ({fault}). Write key: value "
            "on each line, and name the map's YAML file, not its image."
        ) from None
    if not isinstance(root, yaml.MappingNode):
        raise InputError("this is not a map's YAML file, with lines like resolution: 0.05.")

    def scalar(node: yaml.Node) -> str:
        return node.value.strip() if isinstance(node, yaml.ScalarNode) else "{...}"

    keys: dict[str, Any] = {}
    for name, node in root.value:
        key = scalar(name).lower()
        if key in keys:
            raise InputError(f"line {name.start_mark.line + 1} gives {key} again. Remove one.")
        is_list = isinstance(node, yaml.SequenceNode)
        keys[key] = [scalar(entry) for entry in node.value] if is_list else scalar(node)
    return keys


def _number(key: str, text: Any) -> float:
    """The finite number that a key's text gives, or an InputError."""
    try:
        number = float(text)
        if math.isfinite(number):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"{key} must be a number with a decimal point, like 0.05, not {shown(text)}.")


def _origin(path: Path, entries: Any) -> tuple[float, float, float]:
    """The map's x, y and yaw. A yaw that was saved as NaN is taken as 0."""
    if not isinstance(entries, list) or len(entries) != 3:
        raise InputError(f"origin must be [x, y, yaw] with decimal points, not {shown(entries)}.")
    if re.fullmatch(r"[-+]?\.?nan(\(ind\))?", entries[2], re.IGNORECASE):
        warn(log, "%s gives the yaw as %s. It is taken as 0.", path.name, entries[2])
        entries = [*entries[:2], "0"]
    x, y, yaw = (_number("origin", entry) for entry in entries)
    if abs(yaw) > 2.001 * math.pi:
        warn(log, "%s gives the yaw as %g, which is read as radians.", path.name, yaw)
    return x, y, yaw


def _pixels(data: bytes) -> tuple[Array, Array | None]:
    """The brightness and, if the image has any, the opacity: (rows, columns) from 0 to 1."""
    from PIL import Image

    too_large = InputError(f"the image has more than {MAX_PIXELS:,} pixels. Crop or shrink it.")
    try:
        with PROCESS_SETTINGS, warnings.catch_warnings(action="ignore"):
            image = Image.open(io.BytesIO(data), formats=_FORMATS)
        if image.width * image.height > MAX_PIXELS:
            raise too_large
        if image.mode.startswith("I"):  # 16 bits of grey
            values = np.asarray(image)
            transparent = image.info.get("transparency")
            opacity = None if transparent is None else (values != transparent).astype(float)
            return values / 65535, opacity
        if image.mode == "F":
            raise InputError("the image holds floats. Save it with 8 or 16 bits for a pixel.")
        if image.mode == "L" and not image.has_transparency_data:
            return np.asarray(image) / 255, None
        channels = np.asarray(image.convert("RGBA"))
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise too_large from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise InputError("this is not a whole PGM or PNG image. Save it again.") from error
    alpha = channels[..., 3] / 255 if image.has_transparency_data else None
    return channels[..., :3].mean(axis=2) / 255, alpha
