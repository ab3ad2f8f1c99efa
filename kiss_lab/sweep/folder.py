"""A sweep's folder: its finished runs, which make resuming possible, and its tables."""

import json
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from itertools import product
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
from pydantic import BaseModel, ValidationError

from kiss_base.errors import InputError, RunError
from kiss_base.files import (
    check_writable,
    exclusive,
    make_folder,
    read_bytes,
    replacing,
    write_atomically,
)
from kiss_base.logs import log
from kiss_base.wording import harmless
from kiss_lab.sweep.definition import Definition
from kiss_lab.sweep.expansion import Job
from kiss_lab.sweep.stored_result import fault_of
from kiss_lab.sweep.tables import SweepTables
from kiss_lab.sweep.worker import Result

INDEX_NAME = "sweep.json"
FORMAT_VERSION = 1
_MAX_INDEX_BYTES = 10_000_000
_LOCK_NAME = ".lock"
# Each table, and the columns that tell it from the others.
_TABLES = {"runs": ("run", "status"), "results": ("group", "mean"), "series": ("slot", "mean")}
_ALSO_AS_CSV = ("runs", "results")


class _Index(BaseModel):
    format: int = FORMAT_VERSION
    name: str
    description: str
    axes: list[str]
    variants: list[str]
    seeds: list[int]


class SweepFolder:
    """For one process at a time: see `claim`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.scratch = path.absolute() / ".scratch"
        self.unfinished = path.absolute() / "unfinished"

    def _result_path(self, job: Job) -> Path:
        return self.path / "finished" / f"{job.id}.json"

    def _run_path(self, job: Job) -> Path:
        return self.path / "runs" / job.id

    def check_writable(self) -> None:
        for name in ("finished", "unfinished", "runs"):
            check_writable(self.path / name, folder=True)
        for name, suffix in product(_TABLES, ("parquet", "csv")):
            check_writable(self.path / f"{name}.{suffix}")

    def load(self, job: Job) -> Result | None:
        """None if the run is not finished, or its file cannot be trusted: it is then run again."""
        return self._read(job)[0]

    def has(self, job: Job, with_run: bool) -> bool:
        result, fault = self._read(job)
        if fault:
            path = str(self._result_path(job))
            log.warning(f"a saved result is not used, as {fault}", run=job.label, file=path)
        return result is not None and (not with_run or self._run_path(job).is_dir())

    def _read(self, job: Job) -> tuple[Result | None, str | None]:
        try:
            result = json.loads(self._result_path(job).read_bytes())
        except FileNotFoundError:
            return None, None
        except (ValueError, RecursionError):
            result = None
        fault = fault_of(result, job, self._published)
        return None if fault else result, fault

    @cached_property
    def _published(self) -> dict[str, str | None]:
        with suppress(InputError):
            runs = _read_table(self.path / "runs.parquet", _read_index(self.path)).to_pylist()
            return {row["run"]: row.get("trace_sha256") for row in runs}
        return {}

    def store(self, job: Job, result: Result, with_run: bool) -> None:
        with _writing(self._result_path(job)):
            if with_run and not self._run_path(job).exists():
                self._run_path(job).parent.mkdir(exist_ok=True)
                (self.scratch / job.id).rename(self._run_path(job))
            self._result_path(job).parent.mkdir(exist_ok=True)
            write_atomically(self._result_path(job), json.dumps(result | {"run": job.id}).encode())
        shutil.rmtree(self.unfinished / job.id, ignore_errors=True)

    def discard_scratch(self, job: Job) -> None:
        shutil.rmtree(self.scratch / job.id, ignore_errors=True)

    def write(self, tables: SweepTables) -> None:
        """All the tables are replaced, or none."""
        with _writing(f"the tables in {self.path}"):
            with ExitStack() as stack:
                for name in _TABLES:
                    table = getattr(tables, name)
                    # Given a name, pyarrow would take one with a colon for a URI.
                    scratch = stack.enter_context(replacing(self.path / f"{name}.parquet"))
                    with scratch.open("wb") as file:
                        pq.write_table(table, file, compression="zstd")
                    if name in _ALSO_AS_CSV:
                        scratch = stack.enter_context(replacing(self.path / f"{name}.csv"))
                        with scratch.open("wb") as file:
                            pyarrow.csv.write_csv(_inert(table), file)
            _write_index(self.path, tables)


@contextmanager
def _writing(what: Path | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write {what}: {error.strerror}; the runs that were saved are kept, and the "
            "same command goes on from them"
        ) from None


@contextmanager
def claim(path: Path, definition: Definition) -> Iterator[SweepFolder]:
    """A new or empty folder, or one that this sweep has been filling."""
    check_writable(path, folder=True)
    make_folder(path)
    if is_sweep_folder(path):
        if (owner := _read_index(path).name) != definition.name:
            raise InputError(f"{path} holds the sweep {owner!r}; choose another --out")
    elif {entry.name for entry in path.iterdir()} - {_LOCK_NAME, f".{INDEX_NAME}.partial"}:
        raise InputError(f"{path} is not empty, and is not a sweep's folder; choose another --out")
    with exclusive(path / _LOCK_NAME, f"another sweep is running in {path}"):
        if not is_sweep_folder(path):
            _write_index(path, definition)
        folder = SweepFolder(path)
        folder.check_writable()
        shutil.rmtree(folder.scratch, ignore_errors=True)  # what a killed sweep left
        try:
            yield folder
        finally:
            shutil.rmtree(folder.scratch, ignore_errors=True)
            with suppress(OSError):
                folder.unfinished.rmdir()  # if it is empty


def is_sweep_folder(path: Path | str) -> bool:
    return (Path(path) / INDEX_NAME).is_file()


def read_sweep(path: Path | str) -> SweepTables:
    path = Path(path)
    if not is_sweep_folder(path):
        raise InputError(f"{path} is not a sweep's folder: it has no {INDEX_NAME}")
    index = _read_index(path)
    tables = {name: _read_table(path / f"{name}.parquet", index) for name in _TABLES}
    return SweepTables(**index.model_dump(exclude={"format"}), **tables)


def _read_table(path: Path, index: _Index) -> pa.Table:
    remedy = "let the sweep finish, or run it again to rebuild its tables"
    if not path.is_file():
        raise InputError(f"{path} is missing; {remedy}")
    try:
        with path.open("rb") as source, pq.ParquetFile(source) as file:
            table = file.read()
    except (pa.ArrowException, OSError):
        raise InputError(f"{path} is damaged; {remedy}") from None
    if not {"variant", *index.axes, *_TABLES[path.stem]} <= set(table.column_names):
        raise InputError(f"{path} does not match {INDEX_NAME}; {remedy}")
    return table


def _write_index(path: Path, sweep: Definition | SweepTables) -> None:
    index = _Index(
        name=sweep.name,
        description=sweep.description,
        axes=list(sweep.axes),
        variants=list(sweep.variants),
        seeds=sweep.seeds,
    )
    write_atomically(path / INDEX_NAME, index.model_dump_json(indent=2).encode() + b"\n")


def _read_index(folder: Path) -> _Index:
    path = folder / INDEX_NAME
    try:
        index = _Index.model_validate_json(read_bytes(path, _MAX_INDEX_BYTES))
    except ValidationError:
        raise InputError(f"{path} is damaged, or is from a newer kiss-mac") from None
    if index.format != FORMAT_VERSION:
        raise InputError(f"{path} has a format newer than {FORMAT_VERSION}; upgrade kiss-mac")
    return index


def _inert(table: pa.Table) -> pa.Table:
    """An apostrophe in front of any text that a spreadsheet would take for a formula.

    Nothing is left that would steer a terminal which shows the file.
    """
    for index, column in enumerate(table.schema):
        if column.type == pa.string():
            escaped = pc.replace_substring_regex(table[index], r"^(\s*[=+\-@]|[\t\r])", r"'\1")
            texts = [text and harmless(text) for text in escaped.to_pylist()]
            table = table.set_column(index, column, pa.array(texts, pa.string()))
    return table.rename_columns(list(map(harmless, table.column_names)))
