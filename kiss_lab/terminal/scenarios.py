"""`kiss scenarios`: the shipped scenarios and sweeps, as a list or one by one."""

import json
import tomllib

from kiss_base.errors import InputError, suggestion
from kiss_base.files import read_text
from kiss_lab.settings.layers import MAX_FILE_BYTES, read_toml
from kiss_lab.settings.scenario_files import Kind, shipped

_HEADINGS: dict[Kind, str] = {
    "scenario": "Scenarios, for `kiss run NAME`:",
    "sweep": "Sweeps, for `kiss sweep NAME`:",
}


def print_list(kinds: list[Kind], as_json: bool) -> None:
    listed = {
        kind: {key: read_toml(path).get("description", "") for key, path in shipped(kind).items()}
        for kind in kinds
    }
    if as_json:
        print(json.dumps({f"{kind}s": entries for kind, entries in listed.items()}, indent=2))
        return
    width = max(len(key) for entries in listed.values() for key in entries)
    for kind, entries in listed.items():
        print(_HEADINGS[kind])
        for key, description in entries.items():
            print(f"  {key:{width}}  {description}")


def print_file(name: str, kinds: list[Kind], as_json: bool) -> None:
    known = {key: path for kind in reversed(kinds) for key, path in shipped(kind).items()}
    path = known.get(name.strip().lower())
    if path is None:
        hint = suggestion(name, known) or "; `kiss scenarios` lists them"
        raise InputError(f"no shipped {' or '.join(kinds)} is called {name!r}{hint}")
    text = read_text(path, MAX_FILE_BYTES).rstrip()
    for beside in path.parent.glob("*.*"):  # a copy elsewhere must still find the files it names
        text = text.replace(f'"{beside.name}"', json.dumps(str(beside), ensure_ascii=False))
    print(json.dumps(tomllib.loads(text), indent=2) if as_json else text)
