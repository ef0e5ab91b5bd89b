"""``projsel report``."""

from argparse import Namespace
from pathlib import Path

import projsel as ps
from projsel.cli.shared import check_outputs, print_json, shows_bar
from projsel.errors import InputError


def run(options: Namespace) -> None:
    output = options.output or Path(options.saved).with_suffix(".html")
    check_outputs([options.saved], [output])
    if not isinstance(sel := ps.load(options.saved), ps.Selection):
        raise InputError(
            f"{options.saved} holds a {type(sel).__name__}; a report needs a selection."
        )
    if options.infer:
        sel.infer(progress=shows_bar(options))
    sel.report(output)
    if options.json:
        print_json({"report": str(output)})
    else:
        print(f"Wrote {output}.")
