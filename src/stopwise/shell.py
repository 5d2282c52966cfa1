"""Text for the user to paste into a terminal."""

import os
import shlex
import subprocess


def command_line(*words: object) -> str:
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join([str(word) for word in words])
