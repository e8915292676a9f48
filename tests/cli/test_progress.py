"""What a person sees while a command works, on a terminal and off one."""

import os
import pty
import subprocess
from contextlib import suppress

import numpy as np
from astropy.io import fits
from helpers import COMMAND, SmallWorld


def said_until(words, pipes, *arguments, cache=None):
    """The command is stopped once it has said them."""
    (ours, theirs), said = pipes, b""
    environment = os.environ | ({"SKYLEDGER_CACHE": str(cache)} if cache else {})
    with subprocess.Popen([*COMMAND, *map(str, arguments)], stderr=theirs, env=environment) as process:
        os.close(theirs)
        with suppress(OSError):  # as a terminal ends
            while words.encode() not in said and (more := os.read(ours, 4096)):
                said += more
        process.terminate()
    os.close(ours)
    return said.decode()


def test_the_first_compile_is_announced_off_a_terminal_in_plain_lines(tmp_path):
    fits.writeto(tmp_path / "a.fits", np.random.default_rng(0).normal(100, 5, (200, 200)).astype(np.float32))
    said = said_until("only.", os.pipe(), "detect", tmp_path / "a.fits", "--out", tmp_path, cache=tmp_path / "cache")
    assert "Compiling the numerical kernels" in said and "\r" not in said


def test_a_terminal_gets_bars_for_the_work_and_for_the_first_compile(tmp_path):
    world = SmallWorld(tmp_path, scans=1)
    flags = "--catalog", world.catalog_file, "--sensors", world.sensors_file, "--out", tmp_path
    said = said_until("at most", pty.openpty(), "track", world.frames_file, *flags, cache=tmp_path / "cache")
    assert (
        "0%  0 of 90 catalog entries" in said and "Compiling the numerical kernels" in said and "%  compiling" in said
    )
