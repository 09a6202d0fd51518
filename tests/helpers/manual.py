"""The manual's examples, for tests to run."""

import re

from launch import ROOT


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def run(examples):
    """Run them one after the other, and return the names that they define."""
    names = {}
    exec("\n".join(examples), names)
    return names
