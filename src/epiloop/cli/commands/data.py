"""The command that shows how a data file is read."""

import epiloop
from epiloop.cli.reading import Column, File, with_reading_options
from epiloop.cli.shell import Json, Out, print_json
from epiloop.errors import warn
from epiloop.files import check_target
from epiloop.readers.options import ReadOptions


@with_reading_options
def data(
    file: File, column: Column = None, *, reading: ReadOptions, out: Out = None, as_json: Json = False
) -> None:
    """Show how a data file is read, and what is odd in it."""
    from epiloop.views.data import VIEW

    if out:
        check_target(out, VIEW.formats)
    summary = epiloop.data(file, column, **reading)
    if out:
        VIEW.save(summary, out)
    if as_json:
        for note in summary.notes:
            warn(note)
        print_json(summary)
    else:
        VIEW.show(summary)
