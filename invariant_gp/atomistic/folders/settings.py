"""What a search folder says of itself: its settings, and copies of its inputs."""

import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from invariant_gp.support.files import replacing

SETTINGS, INPUTS = "search.json", ".inputs"
VERSION = 6


def read_settings(folder: Path) -> dict[str, Any]:
    """What is searched, under `problem`, and how."""
    try:
        settings = json.loads((folder / SETTINGS).read_text())
        return {"version": 1} | settings | {"problem": dict(settings["problem"])}
    except FileNotFoundError:
        raise FileNotFoundError(f"{folder} holds no search. Start one with `search`.") from None
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{folder / SETTINGS} is not a search's. Give another --folder.") from None


def write_settings(folder: Path, settings: dict[str, object]) -> None:
    """Replace them in one step."""
    with replacing(folder / SETTINGS) as temporary:
        temporary.write_text(json.dumps(settings, indent=1))


def settings_for(folder: Path, problem: dict[str, Any], **first: Any) -> dict[str, Any]:
    """Those of the same search in a folder; or new ones, which have the `first` choices."""
    if not (folder / SETTINGS).exists():
        return {"version": VERSION, "problem": problem} | first
    settings = read_settings(folder)
    known = settings["problem"]
    if differing := [k for k in problem if _essence(known.get(k)) != _essence(problem[k])]:
        raise ValueError(
            f"{folder} holds a search that differs in: {', '.join(differing)}. "
            "Give another --folder."
        )
    return settings


@contextmanager
def trying_inputs(folder: Path) -> Iterator[None]:
    """Remove the copies that are made meanwhile, if the block fails."""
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
    """Copy an input into the search, so that it outlives the original; and give its name there."""
    content = path.read_bytes()
    name = f"{hashlib.sha256(content).hexdigest()[:8]}-{path.name}"
    (folder / INPUTS).mkdir(exist_ok=True)
    with replacing(folder / INPUTS / name) as temporary:
        temporary.write_bytes(content)
    return name


def keep_template(paths: list[Path], folder: Path) -> str:
    """The same for a template's files, which get a folder."""
    digest = hashlib.sha256(b"".join(path.name.encode() + path.read_bytes() for path in paths))
    target = folder / INPUTS / f"{digest.hexdigest()[:8]}-template"
    target.mkdir(parents=True, exist_ok=True)
    for path in paths:
        with replacing(target / path.name) as temporary:
            temporary.write_bytes(path.read_bytes())
        (target / path.name).chmod(path.stat().st_mode | 0o600)  # a POTCAR is often read-only
    return target.name


def _essence(setting: Any) -> Any:
    """Of a copied file, its hash: it may have been renamed. A flag that is off is as none."""
    is_copy = isinstance(setting, str) and setting[8:9] == "-"
    return setting[:8] if is_copy else None if setting is False else setting
