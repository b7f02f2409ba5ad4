"""`mca-daq schema`."""

from pathlib import Path
from typing import Annotated

import typer


def schema(
    name: Annotated[str | None, typer.Argument(help="Which one. Without it, a list.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write NAME.json into this folder.")] = None,
) -> None:
    """Print the JSON Schema of the configuration or of a message."""
    import json

    from daq.cli.catalogue import SUBJECTS, json_schema
    from daq.disk import save
    from daq.driver.options import unknown
    from daq.errors import InputError

    if name is not None and name not in SUBJECTS:
        raise InputError(f"{unknown('schema', name, SUBJECTS)}; `mca-daq schema` lists them")

    def text(name: str) -> str:
        return json.dumps(json_schema(name), indent=2, ensure_ascii=False) + "\n"

    if out is not None:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"{out}: it is not a folder") from None
        for each in [name] if name else SUBJECTS:
            save(out / f"{each}.json", text(each).encode())
            print(out / f"{each}.json")
    elif name is not None:
        print(text(name), end="")
    else:
        width = max(map(len, SUBJECTS))
        for each, subject in SUBJECTS.items():
            print(f"{each:{width}}  {', '.join(subject.where)}")
