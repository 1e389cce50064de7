"""The bundled studies. Imports nothing heavy."""

import re
from pathlib import Path

from jaxgdm.errors import InputError, unknown
from jaxgdm.io.files import PathLike, write_files

_FOLDER = Path(__file__).parents[1] / "studies"


def example_names() -> list[str]:
    """The names of the bundled studies."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def find_study(study: PathLike) -> Path:
    """The file itself or, if there is none, the bundled study of that name."""
    path = Path(study)
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return path
    if str(study) not in example_names():
        raise InputError(
            f"{study}: there is no such file, and {unknown('example', study, example_names())}"
        )
    return _FOLDER / f"{study}.toml"


def write_example(name: str, folder: PathLike) -> list[Path]:
    """Copy a bundled study and its tables into a folder. A file that was edited is never replaced."""
    if name not in example_names():
        raise unknown("example", name, example_names())
    study = (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")
    files = [f"{name}.toml", *re.findall(r'"([\w-]+\.csv)"', study)]
    texts = {Path(folder) / file: (_FOLDER / file).read_text(encoding="utf-8") for file in files}
    for path, text in texts.items():
        if path.exists() and (not path.is_file() or path.read_bytes() != text.encode()):
            raise InputError(f"{path}: it exists already, and differs: choose another folder")
    write_files(texts)
    return list(texts)
