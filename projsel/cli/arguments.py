"""The commands and their flags."""

from argparse import ArgumentParser

from projsel._version import __version__

_PRIOR = "for coefficients; auto takes normal for a small design, and else horseshoe"
_TABLE = "a table: CSV, a workbook, Parquet, Feather, or a file of R, Stata, SPSS or SAS"


def _add_reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading the table (each is detected by default)").add_argument
    add("--encoding", help="such as utf-8 or windows-1250")
    add("--delimiter", help="one character, or 'tab'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--sheet", help="the sheet of a workbook, or the table in a zip or RData file")
    add("--na", action="append", metavar="TEXT", help="what marks a missing value; repeatable")
    add("--codes", action="store_true", help="read Stata's and SPSS's codes, not their labels")


def _add_model(parser: ArgumentParser, formula_required: bool) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--formula", required=formula_required, help="such as 'y ~ x + s(z) + (x | g)'")
    add("--family", default="gaussian", help="gaussian (default), bernoulli, cumulative, ...")
    add("--link", help="a link other than the family's default")
    add("--weights", metavar="COLUMN", help="a weight of 2 counts a row twice")
    add("--trials", metavar="COLUMN", help="the binomial family's trials")
    add("--levels", metavar="LOW,...,HIGH", help="the order of a response's categories")
    add("--missing", choices=["error", "drop"], default="error", help="rows with missing values")
    _add_reading(parser)


def _add_select(parser: ArgumentParser) -> None:
    parser.add_argument("data", help=f"{_TABLE}; or a saved reference")
    _add_model(parser, formula_required=False)
    add = parser.add_argument_group("sampling and search").add_argument
    add("--prior", choices=["auto", "horseshoe", "normal"], default="auto", help=_PRIOR)
    for name, what in (("draws", "draws"), ("tune", "tuning steps")):
        add(f"--{name}", type=int, help=f"{what} in each chain")
    add("--chains", type=int, help="the number of chains")
    add("--target-accept", type=float, help="raise it towards 1 against divergences")
    add("--sampler", choices=["nutpie", "pymc"], help="pymc runs pm.sample (default: nutpie)")
    add("--group", metavar="FACTOR", help="select for predicting new levels of this factor")
    add("--cv", choices=["loo", "kfold"], default="loo", help="how sizes are scored")
    add("--folds", type=int, help="the number of folds, with --cv kfold")
    add("--n-loo", type=int, help="search only this many LOO folds")
    add("--max-refits", type=int, help="the most refits for rows with a high Pareto k")
    add("--no-validate-search", action="store_true", help="search once; optimistic")
    add("--max-terms", type=int, help="the largest size")
    add("--forced", action="append", default=[], metavar="TERM", help="a term to keep; repeatable")
    add("--seed", type=int, help="makes the run reproducible")
    add("--n-jobs", type=int, help="cores to use (default: all)")
    add = parser.add_argument_group("results").add_argument
    add("--infer", action="store_true", help="add p-values and intervals that allow for selection")
    add("--size", type=int, help="with --infer: a size fixed beforehand")
    add(
        "--intervals",
        choices=["conditional", "bounded", "simultaneous"],
        help="with --infer: a kind to show (default: conditional)",
    )
    add("--report", metavar="OUT.html", help="write a report")
    add("--save", metavar="OUT.nc", help="save the selection, and the reference beside it")
    add("--overwrite", action="store_true", help="replace another model's OUT.reference.nc")


def build_parser() -> ArgumentParser:
    """Return the parser of the whole command line."""
    parser = ArgumentParser(
        "projsel",
        description="Find the smallest multilevel or additive model that predicts as well.",
        epilog="Exit codes: 0 done, 1 failed, 2 bad input, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"projsel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        own = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        own.add_argument("--json", action="store_true", help="print the result as JSON")
        own.add_argument("--quiet", action="store_true", help="show no progress")
        own.add_argument("--debug", action="store_true", help="show a traceback on failure")
        return own

    check = command("check", "show how a table and a formula are read, without sampling")
    check.add_argument("data", help=_TABLE)
    _add_model(check, formula_required=True)
    _add_select(command("select", "fit a reference model and select its terms"))

    predict = command("predict", "predict new rows from a saved selection or projection")
    predict.add_argument("saved", help="a file from select --save, or from .save")
    predict.add_argument("data", help="the rows to predict")
    predict.add_argument("--size", type=int, help="the submodel's size (default: the suggested)")
    predict.add_argument(
        "--kind",
        choices=["mean", "probability", "response", "linpred"],
        help="default: mean, or probability for a response in categories",
    )
    predict.add_argument("--no-groups", action="store_true", help="set group effects to zero")
    predict.add_argument("--level", type=float, default=0.95, help="of the intervals")
    predict.add_argument(
        "--missing",
        choices=["error", "blank"],
        default="error",
        help="blank leaves the predictions of incomplete rows empty",
    )
    predict.add_argument("--n-trials", type=int, help="binomial trials for every row")
    predict.add_argument("--seed", type=int, help="for unseen levels and predictive draws")
    predict.add_argument("-o", "--output", metavar="OUT.csv", help="default: standard output")
    _add_reading(predict)

    report = command("report", "write the report of a saved selection")
    report.add_argument("saved", help="a file from select --save, or from .save")
    report.add_argument("-o", "--output", metavar="OUT.html", help="default: beside the file")
    report.add_argument("--infer", action="store_true", help="compute selective inference first")

    demo = command("demo", "run the whole job on the Grunfeld investment panel")
    demo.add_argument("-o", "--output", default="projsel-demo", help="the folder to write to")
    return parser
