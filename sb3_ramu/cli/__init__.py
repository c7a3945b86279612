"""The `sb3-ramu` command: which module runs each command, and how errors are shown."""

import importlib
import io
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence

from sb3_ramu.cli.parser import ZOO_COMMANDS, build_parser
from sb3_ramu.common.utils.importing import search_working_folder
from sb3_ramu.common.utils.processes import WorkerError
from sb3_ramu.common.utils.validation import InputError, check_names


def _run(argv: list[str]) -> int:
    parser, subcommands = build_parser()
    if not argv:
        parser.print_help()
        return 0
    search_working_folder()
    if argv[0] in ZOO_COMMANDS:
        from sb3_ramu.cli.zoo import run_zoo_command

        run_zoo_command(argv[0], argv[1:])
        return 0
    if not argv[0].startswith("-"):
        check_names("command", argv[:1], subcommands)
    args, unknown = parser.parse_known_args(argv)
    check_names("argument", unknown, subcommands.get(args.command, parser)._option_string_actions)
    module = importlib.import_module(f"sb3_ramu.cli.{_module_of(args)}")
    return getattr(module, args.command)(args) or 0


def _module_of(args: Namespace) -> str:
    if args.command == "design":
        return "designing"
    if "model" in args or "controllers" in args:
        return "policies"
    return "logs" if "log" in args else "experiments"


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status: 1 if work failed, 2 for bad input, 3 if not safe, 4 if not ahead, 130 or 143 if interrupted."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show must not end a run.
        sys.stdout.reconfigure(errors="backslashreplace")
    # As an exception, SIGTERM unwinds through the code that stops workers and lets them save.
    previous = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        return _run(list(sys.argv[1:] if argv is None else argv))
    except (InputError, FloatingPointError, WorkerError, OSError) as error:
        print(f"sb3-ramu: {' '.join(str(error).split())}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
