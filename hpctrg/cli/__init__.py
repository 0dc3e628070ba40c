"""The `hpctrg` command. Each subcommand imports what it needs, so that `--help` is instant."""

import os
import sys
from pathlib import Path

import click

from hpctrg.errors import HpctrgError, Stopped, StorageError, out_of_memory
from hpctrg.running.stopping import STOP_NOTE
from hpctrg.system import require_posix


def main() -> None:
    from hpctrg.cli import computing, planning, reporting  # noqa: F401 - they add their commands
    from hpctrg.cli.common import cli, is_first_rank, start_logging

    start_logging()
    try:
        require_posix()
        cli.main(prog_name="hpctrg", standalone_mode=False)
        sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or the flush at exit would fail again
        sys.exit(
            1 if isinstance(error, BrokenPipeError) else f"hpctrg: error: {StorageError.of(error)}"
        )
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        sys.exit(1)
    except MemoryError as error:
        sys.exit(f"hpctrg: error: {out_of_memory(error)}")
    except HpctrgError as error:
        if is_first_rank() or not error.shared:
            prefix = "hpctrg: " if isinstance(error, Stopped) else "hpctrg: error: "
            click.echo("\n".join(prefix + line for line in str(error).splitlines()), err=True)
        if isinstance(error, Stopped) and (note := os.environ.get(STOP_NOTE)):
            Path(note).touch()
        sys.exit(error.status)
