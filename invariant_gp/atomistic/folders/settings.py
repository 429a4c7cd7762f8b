"""A search folder's settings file, and the copies of its inputs."""

import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from invariant_gp.support.files import replacing

SETTINGS = "search.json"
INPUTS = ".inputs"
VERSION = 6  # the format of new search folders; older ones keep the behaviour that they began with


def read_settings(folder: Path) -> dict[str, Any]:
    """A folder's settings. `problem` says what is searched, and the other keys say how."""
    try:
        settings = json.loads((folder / SETTINGS).read_text())
        return {"version": 1} | settings | {"problem": dict(settings["problem"])}
    except FileNotFoundError:
        raise FileNotFoundError(f"{folder} holds no search. Start one with `search`.") from None
    except (ValueError, KeyError, TypeError):
        raise ValueError(
            f"{folder / SETTINGS} is not a search's settings file. Give another --folder."
        ) from None


def write_settings(folder: Path, settings: dict[str, object]) -> None:
    """Replace a folder's settings atomically."""
    with replacing(folder / SETTINGS) as temporary:
        temporary.write_text(json.dumps(settings, indent=1))


def settings_for(folder: Path, problem: dict[str, Any], **first: Any) -> dict[str, Any]:
    """The folder's settings, which must match `problem`; or new ones with the `first` choices."""
    if not (folder / SETTINGS).exists():
        return {"version": VERSION, "problem": problem} | first
    settings = read_settings(folder)
    known = settings["problem"]
    if differing := [k for k in problem if _comparable(known.get(k)) != _comparable(problem[k])]:
        raise ValueError(
            f"{folder} holds a search that differs in: {', '.join(differing)}. "
            "Give another --folder."
        )
    return settings


@contextmanager
def trying_inputs(folder: Path) -> Iterator[None]:
    """If the block fails, remove the copies of inputs that it made."""
    inputs = folder / INPUTS
    before = {*folder.glob(INPUTS), *inputs.glob("*")}
    try:
        yield
    except BaseException:
        for path in {inputs, *inputs.glob("*")} - before:
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
        raise


def keep_copy(path: Path, folder: Path) -> str:
    """Copy an input into the search, so that it outlives the original. Return the copy's name."""
    content = path.read_bytes()
    name = f"{hashlib.sha256(content).hexdigest()[:8]}-{path.name}"
    (folder / INPUTS).mkdir(exist_ok=True)
    with replacing(folder / INPUTS / name) as temporary:
        temporary.write_bytes(content)
    return name


def keep_template(paths: list[Path], folder: Path) -> str:
    """Copy a template's files into a folder of their own in the search, and return its name."""
    digest = hashlib.sha256(b"".join(path.name.encode() + path.read_bytes() for path in paths))
    target = folder / INPUTS / f"{digest.hexdigest()[:8]}-template"
    target.mkdir(parents=True, exist_ok=True)
    for path in paths:
        with replacing(target / path.name) as temporary:
            temporary.write_bytes(path.read_bytes())
        (target / path.name).chmod(path.stat().st_mode | 0o600)  # a POTCAR is often read-only
    return target.name


def _comparable(setting: Any) -> Any:
    """A setting for comparison. A copied file, maybe renamed, is its hash; False counts as None."""
    is_copy = isinstance(setting, str) and setting[8:9] == "-"
    return setting[:8] if is_copy else None if setting is False else setting
