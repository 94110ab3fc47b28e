"""The entry point. A command's module is loaded only when it runs, so that `status` is quick."""

import importlib
import os
from typing import Any

import click

from ccbmgr.base.errors import CcbError
from ccbmgr.cli.encoding import make_output_safe
from ccbmgr.cli.show import wrapped_for_output

# Each section of the help, and in it each command with the module that holds it.
SECTIONS = {
    "Run": {"serve": "serve", "sim": "sim", "coordinator": "coordinator", "demo": "demo"},
    "Control": {
        **dict.fromkeys(["status", "ack"], "alarms"),
        **dict.fromkeys(["get", "set", "configure"], "calls"),
        **dict.fromkeys(["on", "off", "standby", "withdraw", "prepare", "reload"], "calls"),
        "scan": "scan",
        **dict.fromkeys(["stop", "abort"], "calls"),
    },
    "Operations": {
        "watch": "watch",
        "web": "web",
        "report": "report",
        "scans": "calls",
        "sensors": "calls",
        "console": "console",
        "selftest": "selftest",
    },
    "Files": {
        "inspect": "inspect",
        "verify": "verify",
        "plot": "files",
        "nod": "nod",
        "export": "export",
        "recover": "files",
    },
    "Set-up": dict.fromkeys(["check-config", "keygen", "shipped"], "site_setup"),
}
MODULES = {name: module for section in SECTIONS.values() for name, module in section.items()}


class Commands(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        make_output_safe()
        return super().main(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in MODULES:
            return None
        module = importlib.import_module(f"ccbmgr.cli.{MODULES[cmd_name]}")
        commands = (item for item in vars(module).values() if isinstance(item, click.Command))
        return next(command for command in commands if command.name == cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, names in SECTIONS.items():
            commands = filter(None, (self.get_command(ctx, name) for name in names))
            with formatter.section(title):
                formatter.write_dl([(f"{c.name:12}", c.get_short_help_str(64)) for c in commands])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.UsageError as error:
            raise click.UsageError(_fit_after_label(error.format_message()), error.ctx) from None
        except (CcbError, PermissionError, click.ClickException) as error:
            raise click.ClickException(_fit_after_label(str(error))) from None


def _fit_after_label(error: str) -> str:
    """Wrap an error for the terminal, leaving room for the label that click puts before it."""
    label = "Error:"
    return wrapped_for_output(f"{label} {error}", err=True).removeprefix(label).removeprefix(" ")


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="ccbmgr")
def cli() -> None:
    """Manager for the Caltech Continuum Backend of the Green Bank Telescope.

    The exit status is 0 on success, 1 if a command is refused or finds a fault, and 2 if the
    command line is wrong.
    """


def main() -> None:
    # Our arrays are small, and numpy would otherwise start a thread for every core of the host.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    cli(prog_name="ccbmgr")
