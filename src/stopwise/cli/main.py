"""The `stopwise` command. Each subcommand imports what it needs, so that none waits for another's libraries."""

import argparse
import importlib
import importlib.metadata
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stopwise._utils.errors import StopwiseError, StopwiseWarning
from stopwise._utils.imports import import_quickly


class Terminated(BaseException):
    """SIGTERM, as an exception that unwinds like Ctrl-C."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a subcommand, and return the exit code. An error in the input is printed as one line."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    training = arguments[:1] == ["train"]
    options = _parser().parse_args(arguments[:1] if training else arguments)
    options.overrides = arguments[1:]
    configure_logging()
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a narrow locale must not turn a "±" into a crash
    signal.signal(signal.SIGTERM, _terminate)
    try:
        import_quickly(f"stopwise.cli.{options.command}", freeze=True).run(options)
    except StopwiseError as error:
        if os.environ.get("STOPWISE_TRACEBACK"):
            raise
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except BrokenPipeError:
        return 1
    except OSError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except (KeyboardInterrupt, Terminated) as interruption:
        print("\nInterrupted.", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(interruption, Terminated) else signal.SIGINT)
    return 0


def configure_logging() -> None:
    """Show stopwise's own warnings and notes as plain lines on stderr."""
    logger = logging.getLogger("stopwise")
    if not logger.handlers:
        logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)
    logger.propagate = False

    def show(message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: Any, **__: Any) -> None:
        place = "" if issubclass(category, StopwiseWarning) else f" ({filename}, line {lineno})"
        logger.warning("Warning: %s%s", message, place)

    warnings.showwarning = show


def _terminate(*_: object) -> None:
    raise Terminated


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="stopwise", description="Sequential Bayesian experimental design with optimal stopping."
    )
    parser.add_argument("--version", action="version", version=importlib.metadata.version("stopwise"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands.add_parser("train", help="train a policy, or run a sweep, with Hydra overrides", add_help=False)

    evaluate = commands.add_parser("evaluate", help="a policy's utility on held-out episodes")
    advise = commands.add_parser("next", help="the next experiment of a real campaign, or STOP")
    serve = commands.add_parser("serve", help="advise a campaign through a page and HTTP, on 127.0.0.1")
    export = commands.add_parser("export", help="a policy's whole rule, as a graph, a table or a printable page")
    for command in evaluate, advise, serve, export:
        command.add_argument("policy", type=Path, metavar="POLICY", help="a policy folder")
    for command in evaluate, advise:
        command.add_argument("--json", action="store_true", help="print JSON")
    evaluate.add_argument("--episodes", type=int, metavar="N", help="by default scaled to the problem")
    evaluate.add_argument("--seed", type=int, default=0, metavar="S", help="of the episodes (default 0)")
    evaluate.add_argument("--contrastive", type=int, metavar="L", help="add sPCE, sNMC and sACE, from L samples")
    evaluate.add_argument(
        "--against", type=Path, metavar="POLICY", help="compare with this policy on the same episodes"
    )
    evaluate.add_argument(
        "--truth",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="fix a parameter's true value; may be repeated. NAME=A,B,C gives a table of operating characteristics",
    )
    evaluate.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the operating characteristics (.png, .pdf or .svg)"
    )
    export.add_argument("file", type=Path, metavar="FILE", help="ending in .json, .csv or .html")
    on_page = export.add_argument_group("the operating characteristics on a page")
    on_page.add_argument(
        "--truth",
        action="append",
        default=[],
        metavar="NAME=A,B,C",
        help="true values; may be repeated. By default, those of any rates, and quantiles of the prior",
    )
    on_page.add_argument("--episodes", type=int, metavar="N", help="for each truth, where they are no exact sums")
    on_page.add_argument("--seed", type=int, default=0, metavar="S", help="of those episodes (default 0)")
    for command in advise, serve:
        _add_file_options(command)
    serve.add_argument("--port", type=int, default=8750, help="default: 8750; 0 takes any free one")
    advise.add_argument(
        "--given",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a condition of the next experiment; may be repeated",
    )
    advise.add_argument("--count", type=int, metavar="N", help="advise N experiments to start together")
    advise.add_argument("--forecast", action="store_true", help="simulate about how many experiments remain")
    advise.add_argument("--plot", type=Path, metavar="FILE", help="draw the posterior (.png, .pdf or .svg)")

    report = commands.add_parser("report", help="tables and figures from the tracked runs")
    report.add_argument(
        "--out", type=Path, default=Path("outputs/report"), metavar="DIR", help="default: outputs/report"
    )
    report.add_argument("--sweep", action="append", default=[], metavar="NAME", help="only this sweep; may be repeated")
    report.add_argument("--quick", action="store_true", help="report the runs made with quick=true")

    ui = commands.add_parser("ui", help="MLflow's UI for this folder's runs, on 127.0.0.1")
    ui.add_argument("--port", type=int, default=5000, help="default: 5000")
    return parser


def _add_file_options(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "measurements", type=Path, metavar="MEASUREMENTS", help="a CSV or xlsx file; it need not exist yet"
    )
    raw = command.add_argument_group("reading an instrument's file as it is", "Each may be repeated.")
    raw.add_argument(
        "--column", action=_Pairs, dest="columns", metavar="NAME=HEADER", help="the file's header for a problem's name"
    )
    raw.add_argument(
        "--where", action=_Pairs, const=True, metavar="HEADER=VALUE", help="read only the rows that hold this value"
    )
    raw.add_argument("--replace", action=_Pairs, metavar="WORD=VALUE", help="what a word in the file stands for")


class _Pairs(argparse.Action):
    """Gathers a repeated KEY=VALUE into a dict. A key may come twice only where `const` is set, and then has a list."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        key, sign, value = values.partition("=")
        if not sign:
            parser.error(f"{option_string} {values}: give {self.metavar}")
        pairs = getattr(namespace, self.dest) or {}
        if not self.const and pairs.get(key, value) != value:
            parser.error(f"{option_string} gives {key} twice")
        setattr(namespace, self.dest, pairs | {key: [*pairs.get(key, []), value] if self.const else value})
