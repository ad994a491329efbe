"""The command's flags. A flag that is named like a keyword argument of the library is passed on as that argument."""

from __future__ import annotations

import os
from argparse import Action, ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from .. import __version__

# This module imports nothing of the library, so that --help answers at once. A test compares the choices with its own.
IRREGULAR_FLAGS = {"force": "--assume-raw", "qc": "--no-qc"}
_FLAVORS = ("refined", "paper")
_KNN_METHODS = ("auto", "exact", "approximate", "pynndescent")
_HVG_FLAVORS = ("seurat", "seurat_v3", "vst")
_PATH_METAVARS = ("FILE", "FOLDER", "REF", "OUT.h5ad", "OUT.html", "OUT.png")
_INPUT_HELP = "An .h5ad or .zarr, a count matrix or its folder, an FCS file, or a CSV or TSV table. Several are joined."


def make_parser() -> ArgumentParser:
    """Return the parser of all commands. It takes no abbreviated flags, since any new flag could break those."""
    parser = ArgumentParser(prog="scml-sc", description="Embed single cells with scML.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)

    embed = commands.add_parser(
        "embed",
        help="Preprocess and embed a data set.",
        usage="%(prog)s INPUT [INPUT ...] -o OUT.h5ad [--plot OUT.png] [options]",
        description="Read a data set, preprocess it as it needs, embed it, and write the cells with their coordinates.",
    )
    embed.add_argument("inputs", nargs="+", type=_path, metavar="INPUT", help=_INPUT_HELP)
    _add_embedding_flags(embed)
    _add_file_flags(embed)

    ingest = commands.add_parser(
        "ingest",
        help="Map new cells onto a reference.",
        usage="%(prog)s QUERY [QUERY ...] --reference REF -o OUT.h5ad [--obs COLUMN ...] [options]",
        description="Put new cells through a reference's preprocessing, place them on its embedding, and write them "
        "with their coordinates, their novelty and the labels of --obs.",
    )
    ingest.add_argument("inputs", nargs="+", type=_path, metavar="QUERY", help=_INPUT_HELP)
    ingest.set_defaults(report=None, split_by=None, check=False)  # so that both commands write alike
    _add_mapping_flags(ingest)
    _add_file_flags(ingest)

    demo = commands.add_parser(
        "demo",
        help="Embed the blood cells that ship with scanpy.",
        description="Embed the 700 blood cells that ship with scanpy, offline. "
        "This writes scml_demo.h5ad and scml_demo.png, and replaces those of an earlier run.",
    )
    add = _group(demo, "output")
    add("-o --output", "FOLDER", "Write into this folder. Default: the current one.", default=Path())

    for command in (embed, ingest, demo):
        command.allow_abbrev = False
        add = _group(command, "messages", exclusive=True)
        add("-q --quiet", None, "Print only warnings and errors.", action="store_true")
        add("-v --verbose", None, "Log each step. Given twice, also show tracebacks.", action="count", default=0)
    return parser


def given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of the named options that the user set. The others keep the defaults of the Python function."""
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def refuse(args: Namespace, names: Iterable[str], reason: str) -> None:
    """Raise a `ValueError` if the user set any of these options, which would have no effect."""
    if unused := given(args, names):
        raise ValueError(f"{', '.join(map(flag_name, unused))} would have no effect: {reason}")


def chosen_layer(args: Namespace) -> str | None:
    """Return the layer that --layer names, or None for X."""
    return None if args.layer == "X" else args.layer


def flag_name(name: str) -> str:
    """Return the flag for a keyword argument."""
    return IRREGULAR_FLAGS.get(name, "--" + name.replace("_", "-"))


def _group(parser: ArgumentParser, title: str, *, exclusive: bool = False) -> Callable[..., None]:
    """Start a section of the help, and return a function that adds a flag to it.

    The flag's metavar gives its type: N is an integer from 0, X a float, None a switch, and some others are paths.
    Unless a default is passed, a flag that is not used has the value None.
    """
    section = parser.add_argument_group(title)
    group = section.add_mutually_exclusive_group() if exclusive else section
    types = {"N": _natural, "X": float} | dict.fromkeys(_PATH_METAVARS, _path)

    def add(flags: str, metavar: str | None, text: str, **options: Any) -> None:
        implied = {"metavar": metavar, "type": types.get(metavar)} if metavar else {"action": "store_true"}
        group.add_argument(*flags.split(), help=text, **{"default": None} | implied | options)

    return add


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))  # noqa: PTH111  (pathlib raises for a name such as "~draft.csv")


def _natural(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"expected an integer of at least 0, not {text!r}")
    return int(text)


class _AddCofactor(Action):
    """Takes one cofactor for all markers, or collects those of single markers."""

    def __call__(self, parser: ArgumentParser, args: Namespace, text: Any, flag: str | None = None) -> None:
        marker, _, number = text.rpartition("=")
        if args.cofactor is not None and isinstance(args.cofactor, dict) != bool(marker):
            parser.error("give --cofactor for all markers, or as MARKER=NUMBER for some, but not both")
        try:
            value = text if text == "auto" else float(number if marker else text)
        except ValueError:
            parser.error(f"argument --cofactor: expected a number, 'auto' or MARKER=NUMBER, not {text!r}")
        args.cofactor = (args.cofactor or {}) | {marker.strip(): value} if marker else value


class Gate(NamedTuple):
    """The range of a channel in which cells are kept."""

    text: str
    channel: str
    low: float
    high: float


def _gate(text: str) -> Gate:
    channel, _, limits = text.rpartition("=")
    try:
        low, high = (float(each.strip() or end) for each, end in zip(limits.split(":"), ("-inf", "inf"), strict=True))
    except ValueError:
        low = high = float("nan")
    if not (channel.strip() and low <= high):
        hint = "; the lower end comes first" if low > high else ""
        raise ArgumentTypeError(f"expected CHANNEL=LOW:HIGH, such as DNA1=150:900 or Viability=:50, not {text!r}{hint}")
    return Gate(text, channel.strip(), low, high)


def _add_embedding_flags(parser: ArgumentParser) -> None:
    add = _group(parser, "embedding (see scml_sc.tl.scml; defaults in brackets are those of --flavor paper)")
    add("--use-rep", "KEY", "Embed X or this stored representation. Default: the principal components, or a panel's X.")
    add("--n-pcs", "N", "Compute or use this many principal components. Default: 50, or all that are stored.")
    add("--neighbors-key", "KEY", "Embed this stored graph, such as 'neighbors'. Default: search for neighbours.")
    add("--align-to", "FILE", "Keep the arrangement of this embedded .h5ad, or table of coordinates.")
    add("--flavor", "NAME", "Use the 'refined' method or that of the 'paper'. Default: refined.", choices=_FLAVORS)
    add("--n-components", "N", "Give the embedding this many dimensions. Default: 2.")
    add("--compactness", "X", "Show fine detail (0) or tight clusters (1). Default: 0.5.")
    add("--density", "X", "Preserve the local density, as densMAP does, from not at all (0) to fully (1). Default: 0.")
    add("--n-neighbors", "N", "Use neighbourhoods of this many cells, as in UMAP. Default: 16, or 15 with --leiden.")
    add("--k1", "N", "Let a landmark cover this many neighbours. More gives fewer landmarks. Default: 15 (20).")
    add("--k2", "N", "Link each landmark to this many nearest landmarks. Default: 12 (from their number).")
    add("--aggregation", "X", "Set how strongly shared neighbours draw landmarks together. Default: 1.2.")
    add("--n-epochs", "N", "Optimise the layout of the landmarks for this many epochs. Default: 60 (50).")
    add("--refine-epochs", "N", "Refine the layout of all cells for this many epochs. Default: 100 (0).")
    add("--init-pos", "START", "Initialise with mds, spectral, pca, paga or an embedding. Default: mds (spectral).")
    add("--minmax", None, "Scale each feature to the range 0 to 1. Default: no (yes).", action=BooleanOptionalAction)
    add("--metric", "NAME", "Use euclidean, cosine or another of pynndescent's distances. Default: euclidean.")
    add("--knn-method", "NAME", "Search for neighbours by one of: %(choices)s. Default: auto.", choices=_KNN_METHODS)
    add("--sample-size", "N", "Embed N cells, map the rest. Default: all, or 250000 when streaming over a million.")
    add("--random-state", "N", "Seed the random numbers with N. Default: 0.")
    add("--n-jobs", "N", "Use this many threads. Default: one per core.", type=int)
    add("--key-added", "KEY", "Store the embedding under this name. Default: X_scml.")

    add = _group(parser, "clustering and checking (see scml_sc.tl.leiden and scml_sc.tl.fidelity)")
    text = "Also store the neighbour graph and its Leiden clusters, at resolution X or else 1. Default: no clustering."
    add("--leiden", "X", text, nargs="?", const=1.0)
    add("--check", None, "Check the embedding for misplaced cells, false gaps and false contacts.", default=False)
    add("--groupby", "COLUMN", "Take the groups for --check and --report from this column. Default: any labels.")
    add("--report", "OUT.html", "Also write a page with the clusters, their markers, shares and methods.")
    add("--split-by", "COLUMN", "Give each value of this column a panel, in --plot and --report.")
    add = _group(parser, "preprocessing (see scml_sc.pp.prepare)")
    text = "Run 'scrna' for counts, 'arcsinh' for cytometry, or 'none'. Default: 'auto', which chooses from the values."
    add("--preprocess", "NAME", text, choices=["auto", "scrna", "arcsinh", "none"], default="auto")
    add("--layer", "NAME", "Take the values from this layer. Default: X.")
    add("--assume-raw", None, "Transform the values even if they look transformed.", dest="force")
    add("--correct-batch", "COLUMN", "Remove the effect of these batches, such as 'sample'. Default: no correction.")

    add = _group(parser, "cytometry (arcsinh)")
    text = "Divide by X, or estimate it with 'auto'. MARKER=X, which can be repeated, sets one and estimates the others"
    add("--cofactor", "X", f"{text}. Default: auto for flow, else 5.", type=str, action=_AddCofactor)
    text = "Keep only the cells in this range of a channel, before any transform. Repeat it, or leave an end empty."
    add("--keep", "CHANNEL=LOW:HIGH", text, type=_gate, action="append")
    add("--markers", "NAME", "Embed these markers. Default: all but time, scatter, DNA and the like.", nargs="+")
    add("--type-markers", "NAME", "Transform all markers, but embed only these. Default: embed all.", nargs="+")

    add = _group(parser, "counts (scrna)")
    add("--n-top-genes", "N", "Select this many highly variable genes. Default: 2000.")
    add("--hvg-flavor", "NAME", "Select them by one of: %(choices)s. Default: seurat.", choices=_HVG_FLAVORS)
    add("--batch-key", "COLUMN", "Select them within the batches in this column. Default: over all cells.")
    add("--targeted", None, "Treat the genes as a targeted panel. Default: detected.", action=BooleanOptionalAction)
    add("--min-genes", "N", "Drop cells that express fewer genes. Default: 200, or 5 in a targeted panel.")
    add("--min-cells", "N", "Drop genes that are expressed in fewer cells. Default: 3.")
    add("--max-pct-mito", "X", "Drop cells with over X%% mitochondrial counts. Default: 25, or 100 in a panel.")
    add("--no-qc", None, "Skip quality control, and keep every cell and gene.", dest="qc", action="store_false")


def _add_mapping_flags(parser: ArgumentParser) -> None:
    add = _group(parser, "mapping (see scml_sc.tl.ingest)")
    add("--reference", "REF", "Map onto this embedded .h5ad or .zarr.", required=True)
    add("--obs", "COLUMN", "Transfer these columns of the reference. Default: none.", nargs="+", action="extend")
    add("--basis", "KEY", "Use this embedding of the reference, such as umap. Default: scml.", default="scml")
    add("--use-rep", "KEY", "Map X or this representation as it is. Default: repeat the reference's preprocessing.")
    add("--layer", "NAME", "Take the query's values from this layer. Default: X.")
    add("--assume-raw", None, "Transform the values even if they look transformed.", dest="force")
    text = "Remove the batch effect of the query, as one batch or for each in this column. Default: no correction."
    add("--correct-batch", "COLUMN", text, nargs="?", const=True)
    add("--n-jobs", "N", "Use this many threads. Default: one per core.", type=int)
    add("--key-added", "KEY", "Store the coordinates under this name. Default: the reference's.")


def _add_file_flags(parser: ArgumentParser) -> None:
    add = _group(parser, "output")
    add("-o --output", "OUT.h5ad", "Write this .h5ad, .csv, .tsv or .fcs file.", required=True)
    add("--columns", "NAME", "Export these columns, genes or markers. Default: sample and results.", nargs="*")
    add("--per-sample", None, "Write one table or FCS file for each sample.")
    add("--plot", "OUT.png", "Also plot the embedding into this .png, .pdf, .svg, .jpg or .tif file.")
    text = "Plot a panel for each of these columns, genes or markers. Default: labels and samples, or else density."
    add("--color", "NAME", text, nargs="+", action="extend")
    add("-f --overwrite --force", None, "Replace existing output files.", default=False)

    add = _group(parser, "input (see scml_sc.io.read)")
    add("--join", "HOW", "Keep only shared variables with 'inner'. Default: exact.", choices=["exact", "inner"])
    add("--samples", "FILE", "Add the columns of this sample sheet, which has a row for each file or sample.")
    add("--gene-symbols", "COLUMN", "Look names up in this column of var first. Default: in var_names.")
    add("--drop-missing", None, "Drop the cells that have NaN or infinite values.")

    add = _group(parser, "compensating FCS files", exclusive=True)
    add("--compensate", None, "Apply each file's spillover matrix. Default: if needed.", action=BooleanOptionalAction)
    add("--spillover", "FILE", "Apply the spillover matrix in this CSV file instead.", dest="compensate")
    add = _group(parser, "FCS files")
    add("--dataset", "N", "Read this data set, counted from 0, of a file that has several. Default: the first.")
    add("--check-markers", None, "Refuse files whose markers differ. Default: yes.", action=BooleanOptionalAction)

    add = _group(parser, "tables")
    add("--transpose", None, "Read the columns as cells. Default: detected.", action=BooleanOptionalAction)
    add("--obs-columns", "NAME", "Read these numeric columns as labels. Default: none.", nargs="+")
    text = r"Split the lines at this character; \t is a tab. Default: detected."
    add("--delimiter", "CHAR", text, type=lambda typed: typed.replace(r"\t", "\t"))
    add("--decimal", "CHAR", "Read '.' or ',' as the decimal mark. Default: detected.", choices=[".", ","])
    add("--encoding", "NAME", "Read the text in this encoding. Default: detected.")
    add("--header-line", "N", "Take the header from line N, counted from 1; 0 means no header. Default: detected.")

    add = _group(parser, "streaming an .h5ad or .zarr (the default above a million cells)", exclusive=True)
    add("--workers", "N", "Start this many local workers. Default: one per core, as far as the memory allows.")
    add("--scheduler", "ADDRESS", "Use this Dask cluster, whose workers can read the input. Default: a local one.")
    add = _group(parser, "with --scheduler")
    add("--timeout", "X", "Wait this many seconds for the scheduler, or for lost or paused workers. Default: 30.")
