"""The example jobs that ship with the package."""

from pathlib import Path

from jcc_dist.errors import InputError
from jcc_dist.messages import shown, suggestion
from jcc_dist.new_files import write_new_files


def _folder() -> Path:
    """The examples' folder is inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "examples" if (package / "examples").is_dir() else package.parent / "jobs"


def examples() -> dict[str, str]:
    """Each name, with the first sentence of its file's first line."""
    texts = {path.stem: path.read_text("utf-8") for path in sorted(_folder().glob("*.toml"))}
    return {
        name: text.partition("\n")[0].lstrip("# ").split(". ")[0].rstrip(".")
        for name, text in texts.items()
    }


def write_example(name: str, folder: Path) -> list[Path]:
    """Copy an example's files, the job first."""
    name = name.removesuffix(".toml")
    if name not in examples():
        raise InputError(f"There is no example {shown(name)}. {suggestion(name, examples())}")
    files = sorted(_folder().glob(f"{name}.*"), key=lambda path: path.suffix != ".toml")
    if taken := [folder / file.name for file in files if (folder / file.name).exists()]:
        raise InputError(
            f"{taken[0]} exists, and nothing is ever overwritten. Give another folder."
        )
    write_new_files({folder / file.name: file.read_bytes() for file in files})
    return [folder / file.name for file in files]
