"""The commands and their flags. A flag that is not given is taken from its SKYLEDGER_* variable."""

import argparse
import math
import os
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

DEFAULT_HTTP = "127.0.0.1:8470"
# Each of these commands, and the `type` of the message that it stands for.
CORRECTIONS = {
    "delete": "deletion",
    "merge": "merge",
    "unmerge": "unmerge",
    "detach": "detachment",
    "withdraw": "withdrawal",
    "retry": "retry",
    "republish": "republish",
}
EXPERIMENTS = (
    "pittelkau",
    "rutten",
    "admissible-region",
    "hussein",
    "murphy",
    "bryant-4",
    "bryant-5",
    "bryant-6",
    "bryant-7",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See `{self.prog} --help`.\n")

    def flag(self, name: str, meaning: str, metavar: str | None = None, **options: Any) -> None:
        preset = os.environ.get(_variable(name))
        if preset and options.get("action") == "store_true":
            options["default"] = preset.lower() not in ("0", "false", "no")
        elif preset and options.get("action") not in ("append", "extend"):
            if preset not in options.get("choices", [preset]):
                self.error(f"{_variable(name)} cannot be {preset!r}")
            options.update(default=preset, required=False)
        self.add_argument(f"--{name}", help=meaning, **(options | {"metavar": metavar} if metavar else options))


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="skyledger",
        description="Keep a catalog of objects in Earth orbit.",
        epilog="Flags can also come from variables: SKYLEDGER_BROKER for --broker, and so on.",
    )
    parser.add_argument("--version", action="version", version=f"skyledger {version('skyledger')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, job: str, *shared: str) -> _Parser:
        added = commands.add_parser(name, help=job, description=job)
        for flag in shared:
            meaning, metavar, options = _SHARED[flag]
            added.flag(flag, meaning, metavar, **options)
        added.flag("verbose", "also log what the Kafka libraries say", action="store_true")
        return added

    track = command("track", "Run the tracker over files, with no broker.", "sensors", "sensor", "config")
    track.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="observation files and FITS images")
    track.flag("catalog", "a catalog to start from; may be repeated", "FILE", type=Path, action="append", default=[])
    track.flag("alerts", "spawn alerts, as JSON Lines", "FILE", type=Path)
    track.flag("out", "the folder for the results", "DIR", type=Path, required=True)
    track.flag("state", "keep the catalog here, so that a later run carries on from it", "DIR", type=Path)

    serve = command(
        "serve", "Run one stream worker. Start more to share the load.", "broker", "redis", "sensors", "config", "http"
    )

    serve.flag("http-token", "what HTTP requests must bear; best given as SKYLEDGER_HTTP_TOKEN", "TOKEN")
    serve.flag("replay", "read the input topics again from their start, after Redis has lost data", action="store_true")
    serve.flag("http-open", "answer beyond loopback with no token", action="store_true")
    serve.flag("http-host", "a name to answer to, besides loopback's; may be repeated", "NAME", action="append")

    load = command("load", "Add or refresh catalog entries.", "redis", "config")
    load.add_argument("files", nargs="+", type=Path, metavar="FILE", help="catalog files")
    load.flag("force", "replace the orbits, even by entries that are no newer", action="store_true")

    delete = command("delete", "Delete a track, until a newer entry is loaded.", "config")
    merge = command("merge", "Merge a second track of an object into the first.", "config")
    unmerge = command("unmerge", "Make a merged track an object of its own again.", "config")
    detach = command("detach", "Take observations from a track, and refit it.", "sensors", "config")
    withdraw = command("withdraw", "Undo a sensor's frames, so that they can be sent again.", "sensors", "config")
    for one in (delete, merge, unmerge, detach):
        one.add_argument("track_id", metavar="TRACK")
    merge.flag("into", "the track that survives", "TRACK", required=True)
    detach.flag("sensor", "only this sensor's", "ID")
    withdraw.flag("sensor", "whose frames", "ID", required=True)
    for one in (detach, withdraw):
        one.flag("from", "the start, in ISO 8601 UTC", "TIME", type=_time, required=True)
        one.flag("to", "the end", "TIME", type=_time, required=True)
    for one in (delete, merge, unmerge, detach, withdraw):
        one.flag("reason", "why, for its events", "TEXT")
    retry = command("retry", "Have the workers try rejected frames and images again.", "redis", "config")
    retry.flag("sensor", "only this sensor's", "ID")
    command("republish", "Have the workers publish the whole catalog again.", "redis", "config")

    send = command("send", "Publish observation files and images.", "broker", "sensors", "sensor", "config")
    send.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="files, or folders of them")
    send.flag("follow", "keep watching for new files and new lines", action="store_true")

    detect = command("detect", "Search images with no prior orbit.", "sensor", "config")
    detect.add_argument("images", nargs="+", type=Path, metavar="IMAGE", help="FITS files")
    detect.flag("out", "the folder for the results", "DIR", type=Path, required=True)
    detect.flag("sensors", "the sensors, in TOML, for their errors and zero points", "FILE", type=Path)

    events = command("events", "Follow track events, each once, as JSON Lines.", "broker", "config")
    events.flag("idle", "stop after this long with no event", "SECONDS", type=_amount)

    export = command("export", "Write the catalog.", "config")
    export.flag("format", "what to write", choices=("csv", "jsonl", "tle", "omm", "opm", "oem"), required=True)
    export.flag(
        "out",
        "a file; - for standard output; or, for CCSDS, a folder to fill with KVN",
        "PATH",
        type=Path,
        required=True,
    )
    export.flag("track", "only this track; may be repeated", "ID", action="append")
    export.flag(
        "covariance", "its axes: the orbit's frame, or radial, in-track and cross-track", choices=("inertial", "rtn")
    )
    export.flag("hours", "how far an OEM runs (default: one revolution)", "N", type=_amount)

    predict = command("predict", "Write where the tracks will be, and where to point.", "sensor", "config")
    predict.flag(
        "at", "a time, in ISO 8601 UTC; may be repeated", "TIME", type=_time, action="extend", nargs="+", default=[]
    )
    predict.flag("track", "only this track; may be repeated", "ID", action="append")
    predict.flag("out", "the CSV file; - for standard output", "FILE", type=Path, required=True)
    predict.flag("sensors", "the sensors, in TOML, to say where --sensor should point", "FILE", type=Path)

    passes = command("passes", "Write what a sensor can see, and what is most worth a look.", "sensors", "config")
    passes.flag("sensor", "which of them, if there are several", "ID")
    passes.flag("from", "the start, in ISO 8601 UTC", "TIME", type=_time, required=True)
    passes.flag("hours", "how far ahead", "N", type=_amount, required=True)
    passes.flag("out", "the CSV file; - for standard output", "FILE", type=Path, required=True)
    passes.flag("track", "only this track; may be repeated", "ID", action="append")
    passes.flag("plan", "write a schedule of looks that the sensor can take one after another", action="store_true")
    passes.flag("field-radius-deg", "of the field of view (default 0.5, or 45 for a radar)", "N", type=_amount)
    passes.flag("dwell-s", "how long each look of a plan lasts (default 60)", "N", type=_amount)
    passes.flag("slew-deg-s", "how fast the mount turns (default 2)", "N", type=_amount)

    explain = command("explain", "Say why a track is valid or deleted, look by look.", "config")
    explain.add_argument("track_id", metavar="TRACK")
    for reader in (export, predict, passes, explain, delete, merge, unmerge, detach, withdraw):
        reader.flag("redis", "the Redis that holds the catalog", "URL")
        reader.flag("state", "or the folder that `track --state` kept it in", "DIR", type=Path)

    backup = command("backup", "Save all that Redis holds of the catalog, at one instant.", "redis", "config")
    backup.flag("out", "the file to write", "FILE", type=Path, required=True)
    restore = command("restore", "Put a backup into an empty Redis.", "redis", "config")
    restore.add_argument("file", type=Path, metavar="FILE")

    reproduce = command("reproduce", "Rerun a paper's experiment, and print its figures beside ours.")
    reproduce.add_argument("name", nargs="?", choices=EXPERIMENTS, help="all of them, if none is named")
    reproduce.flag("json", "print JSON instead of a table", action="store_true")
    reproduce.flag("out", "the folder for the plots", "DIR", type=Path, default="out")
    reproduce.flag("runs", "Monte Carlo runs, if not the usual number", "N", type=_count)

    demo = command("demo", "Run the whole stream stack on this machine, fed by simulated sensors.", "http")
    demo.flag("seconds", "stop after this long", "N", type=_amount, default=math.inf)

    arguments = parser.parse_args(argv)
    if arguments.command == "track" and not arguments.catalog:
        arguments.catalog = [Path(path) for path in _listed("catalog", os.pathsep)]
    if arguments.command in ("export", "predict", "passes") and not arguments.track:
        arguments.track = _listed("track", ",")
    if arguments.command == "serve" and not arguments.http_host:
        arguments.http_host = _listed("http-host", ",")
    if arguments.command == "predict" and not arguments.at:
        if not (presets := _listed("at", ",")):
            predict.error("give a time with --at")
        arguments.at = predict.parse_args(["--out=-", "--at", *presets]).at
    if getattr(arguments, "redis", None) and getattr(arguments, "state", None):
        presets = [
            flag for flag in ("redis", "state") if os.environ.get(_variable(flag)) == str(getattr(arguments, flag))
        ]
        if len(presets) != 1:
            parser.error("give --redis or --state, and not both")
        setattr(arguments, presets[0], None)
    return arguments


def _variable(flag: str) -> str:
    return f"SKYLEDGER_{flag.upper().replace('-', '_')}"


def _listed(flag: str, separator: str) -> list[str]:
    return [item for item in os.environ.get(_variable(flag), "").split(separator) if item]


def _address(text: str) -> tuple[str, int]:
    found = re.fullmatch(r"\[?(.+?)\]?:(\d{1,5})", text)
    if not found or int(found[2]) > 65535:
        raise argparse.ArgumentTypeError(f"write it as HOST:PORT, such as {DEFAULT_HTTP}")
    return found[1], int(found[2])


def _time(text: str) -> datetime:
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 2024-08-15T20:00:00Z") from None
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def _amount(text: str) -> float:
    if not re.fullmatch(r"\d*\.?\d+", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number")
    return float(text)


def _count(text: str) -> int:
    if not re.fullmatch(r"[1-9]\d*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


_SHARED: dict[str, tuple[str, str, dict[str, Any]]] = {
    "broker": ("the Kafka broker", "HOST:PORT", {"required": True}),
    "redis": ("the Redis that holds the catalog, as redis://HOST:PORT or a Sentinel URL", "URL", {"required": True}),
    "sensors": ("the sensors, in TOML", "FILE", {"type": Path, "required": True}),
    "sensor": ("the sensor of files that name none", "ID", {}),
    "config": ("settings, in TOML", "FILE", {"type": Path}),
    "http": (
        f"where to answer HTTP (default {DEFAULT_HTTP})",
        "HOST:PORT",
        {"type": _address, "default": DEFAULT_HTTP},
    ),
}
