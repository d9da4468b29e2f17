"""Messages for the person running a command. They go to standard error; results go to standard output."""

import sys
from dataclasses import dataclass


@dataclass(frozen=True)
class Console:
    verbose: bool = False
    quiet: bool = False

    def say(self, text: str) -> None:
        if not self.quiet:
            sys.stderr.write(text + "\n")
            sys.stderr.flush()

    def warn(self, text: str) -> None:
        self.say(f"warning: {text}")

    def error(self, error: BaseException) -> None:
        for fault in error.args:
            self.say(f"error: {fault}")
