"""`stream`: an ensemble to a Parquet file in chunks, which a later call picks up if this one is cut short."""

import hashlib
import json
import pickle
import secrets
import shutil
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from epiloop import progress
from epiloop.engines.daily_readings import at_reports, with_days
from epiloop.engines.registry import load_engine
from epiloop.engines.request import Chunk
from epiloop.errors import InputError
from epiloop.experiments.dask import Scheduler, distribute, on_scheduler
from epiloop.experiments.datasets import as_dataset, as_frame, warn_of_gaps
from epiloop.experiments.ensemble import run_ensemble, split
from epiloop.experiments.options import RunOptions
from epiloop.experiments.simulate import Job, prepare_job
from epiloop.files import PathLike, atomic, check_target, write_text, writing
from epiloop.model.loading.build import ModelLike
from epiloop.model.writing import to_toml

FORMAT = 1
_CHUNK_VALUES = 4_000_000
_FEWEST_CHUNKS = 16


@dataclass(frozen=True)
class Streamed:
    """A finished file. `resumed` of its `chunks` were left by an earlier call."""

    file: str
    runs: int
    rows: int
    chunks: int
    resumed: int
    seed: int | None


@on_scheduler
def stream(
    model: ModelLike,
    out: PathLike,
    days: float = 365,
    *,
    scheduler: Scheduler = None,
    **options: Unpack[RunOptions],
) -> Streamed:
    """Run an ensemble as `simulate` would, into the Parquet file `out`, with only a few chunks in memory.

    Finished chunks wait in the folder `out` + ".chunks" until all are done, and the same call does not redo them.
    """
    check_target(out, (".parquet",))
    with writing(out):
        return stream_job(prepare_job(model, days, **options), out, seeded=options.get("seed") is not None)


def stream_job(job: Job, out: PathLike, seeded: bool) -> Streamed:
    folder = Path(f"{out}.chunks")
    job = _claim(folder, job, seeded)
    request = job.request
    length = min(_CHUNK_VALUES // job.values_a_run, request.runs // _FEWEST_CHUNKS)
    parts = split(job.engine, request, length)
    files = {part.first_run: folder / f"runs-from-{part.first_run:09}.parquet" for part in parts}
    missing = [part for part in parts if not _is_whole(files[part.first_run])]
    chunks = distribute(_chunk, job._replace(request=replace(request, values={})), missing)
    for done, (part, chunk) in enumerate(zip(missing, chunks, strict=True), len(parts) - len(missing) + 1):
        with atomic(files[part.first_run]) as draft:
            draft.write_bytes(chunk)
        progress.report("simulating in chunks", done, len(parts))

    about = {"epiloop": json.dumps(job.attributes)}
    schema = pq.read_schema(files[0]).with_metadata(about)
    rows = 0
    with atomic(out) as draft, pq.ParquetWriter(draft, schema, use_dictionary=_labels(schema)) as writer:
        for done, file in enumerate(files.values(), 1):
            # Another version of pandas may have written the chunk, with dates in another unit.
            table = pq.read_table(file).cast(schema)
            writer.write_table(table)
            rows += len(table)
            progress.report("joining the chunks", done, len(files))
    shutil.rmtree(folder, ignore_errors=True)
    return Streamed(
        str(out), request.runs, rows, len(parts), len(parts) - len(missing), job.attributes.get("seed")
    )


def _claim(folder: Path, job: Job, seeded: bool) -> Job:
    """Make the folder for this job, or take up the one that it left, with the seed that it drew."""
    note = folder / "job.json"
    digest = _digest(job)
    try:
        folder.mkdir(exist_ok=True)
        if not any(not file.name.startswith(".") for file in folder.iterdir()):
            write_text(note, json.dumps({"format": FORMAT, "job": digest, "seed": job.request.seed}))
        earlier = json.loads(note.read_text(encoding="utf-8"))
        same = earlier["job"] == digest and (not seeded or earlier["seed"] == job.request.seed)
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        same = False
    except OSError as error:
        raise InputError("U002", f'cannot write in "{folder}": {error.strerror or error}') from None
    if not same:
        hint = "Repeat that job exactly to finish it, or delete the folder, or choose another file."
        raise InputError("W003", f'"{folder}" holds the chunks of another job', hint=hint)
    return job._replace(request=replace(job.request, seed=int(earlier["seed"])))


def _digest(job: Job) -> str:
    request = job.request
    options = dict(job.request.options)
    if any(policy.in_python for policy in request.model.policies):
        return secrets.token_hex()  # nothing shows whether a Python rule is still the same
    network = options.pop("network", None)
    stated = (version("epiloop"), to_toml(request.model), job.engine, request.runs, sorted(options.items()))
    digest = hashlib.sha256(repr(stated).encode())
    for name, values in sorted({**request.values, "": request.times}.items()):
        digest.update(name.encode() + np.asarray(values, float).tobytes())
    if network:
        pickler = pickle.Pickler(SimpleNamespace(write=digest.update))
        pickler.fast = True  # no memo, so equal contents give equal bytes
        pickler.dump(
            (
                network.table.model_dump(exclude={"graph", "nodes"}),
                network.declared,
                network.edges,
                network.nodes,
            )
        )
    return digest.hexdigest()


def _is_whole(file: Path) -> bool:
    try:
        pq.read_metadata(file)
    except (OSError, pa.ArrowInvalid):
        return False
    return True


def _labels(schema: Any) -> list[str]:
    """The columns whose values repeat."""
    return [field.name for field in schema if not pa.types.is_floating(field.type)]


def _chunk(job: Job, piece: Chunk) -> bytes:
    request = job.request.of(piece)
    # A random run depends on where it stops, and `simulate` stops each day.
    daily = with_days(request) if load_engine(job.engine).random else request
    columns = at_reports(daily, run_ensemble(job.engine, daily))
    warn_of_gaps(request.model, columns, request.times)
    result = as_dataset(request.model, job.engine, columns, request.times, piece.runs)
    frame = as_frame(result.assign_coords(run=piece.first_run + np.arange(piece.runs)))
    table = pa.Table.from_pandas(frame, preserve_index=False)
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, use_dictionary=_labels(table.schema), compression="none")
    return bytes(sink.getvalue())
