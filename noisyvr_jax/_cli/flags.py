"""The command's flags, checked and turned into the library's objects."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from noisyvr_jax._cli.model import FAMILIES
from noisyvr_jax.epochs.methods import AUTO, names
from noisyvr_jax.problems.losses import LOSSES, Huber, get_loss
from noisyvr_jax.problems.losses.regression import Tweedie
from noisyvr_jax.problems.noises import Dropout, EntryNoise, Gaussian, Poisson

_NOISES: dict[str, Callable[[float], EntryNoise]] = {
    "dropout": Dropout,
    "gaussian": Gaussian,
    "poisson": Poisson,
}
_DEFAULT_LEVEL = 0.3
_DEFAULT_SETTINGS = {"power": 1.5, "delta": None}
_ALLOWED_WITH_LOAD = ("file", "load", "test", "zero_based", "predictions")
_COMPARED_METHODS = ("sgd", "ssag", "ssaga", AUTO)


class UsageError(ValueError):
    """The flags are wrong, whatever the files hold."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(message)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The flags, with `loss` and `noise` as `Problem` takes them, and `methods` as names.

    Where the labels are to decide the loss, it is None.
    """
    args = (parser := _make_parser()).parse_args(argv)
    if args.load is not None:
        _check_load(parser, argv, args)
    args.loss = _make_loss(args)
    args.noise = _make_noise(args)
    if args.intercept is None:
        args.intercept = args.method != "smiso"  # S-MISO has to regularise every parameter.
    args.methods = (args.method or AUTO,) if args.method or args.file else _COMPARED_METHODS
    if args.file is None:
        for name in ("test", "n_features", "zero_based"):
            if getattr(args, name) is not None:
                raise UsageError(f"--{name.replace('_', '-')} needs a training FILE")
    if args.save and len(args.methods) > 1:
        raise UsageError("--save keeps one model, so it needs a training FILE or a --method")
    if args.predictions and len(args.methods) > 1:
        raise UsageError("--predictions are those of one model, so they need a FILE or a --method")
    return args


def _check_load(parser: _Parser, argv: Sequence[str] | None, args: argparse.Namespace) -> None:
    if args.file is None:
        raise UsageError("--load needs a FILE to score")
    # argparse sets no default over an existing attribute, so only given flags are not None.
    given = parser.parse_args(argv, argparse.Namespace(**dict.fromkeys(vars(args))))
    for name, value in vars(given).items():
        if value is not None and name not in _ALLOWED_WITH_LOAD:
            raise UsageError(
                f"--{name.replace('_', '-')} is for training, and --load does not train"
            )


def _make_parser() -> _Parser:
    parser = _Parser(
        prog="python -m noisyvr_jax",
        usage="%(prog)s [FILE] [flags]",
        description="Trains a linear model on randomly perturbed rows, or scores a saved one. With "
        "no FILE, it compares SGD, SSAG, S-SAGA and the default on a synthetic click log.",
        allow_abbrev=False,
    )
    count = _number_type(int, lambda x: 1 <= x < 2**31, "a whole number from 1 to 2**31 - 1")
    seed = _number_type(int, lambda x: 0 <= x < 2**31, "a whole number from 0 to 2**31 - 1")
    size = _number_type(float, lambda x: 0 <= x < math.inf, "a finite number, 0 or more")

    add = parser.add_argument_group("data").add_argument
    add("file", nargs="?", type=Path, metavar="FILE", help="LIBSVM text: plain, gz, bz2 or xz")
    add("--test", type=Path, metavar="FILE", help="a file to score, with the same columns")
    add("--load", type=Path, metavar="FILE.npz", help="score this saved model, and do not train")
    add("--n-features", type=count, metavar="D", help="columns (default: the largest index)")
    add(
        "--zero-based",
        action=argparse.BooleanOptionalAction,
        help="whether indices start from 0 (default: if FILE has an index 0, or as in --load)",
    )

    add = parser.add_argument_group("problem").add_argument
    add(
        "--loss", choices=(*LOSSES, *FAMILIES), help="(default: logistic, or softmax for 3+ labels)"
    )
    add("--power", type=size, metavar="X", help="the tweedie loss's, from 1 to 2 (default: 1.5)")
    add(
        "--delta",
        type=size,
        metavar="X",
        help="the huber loss's, in units of y (default: from the residuals)",
    )
    add("--noise", choices=("none", *_NOISES), help="(default: dropout, or none for real targets)")
    add(
        "--noise-level",
        type=size,
        metavar="X",
        help=f"dropout's p, Gaussian sigma or Poisson scale (default: {_DEFAULT_LEVEL})",
    )
    add("--dropout", type=size, metavar="P", help="short for --noise dropout --noise-level P")
    add("--l2", type=size, default=1e-4, metavar="X", help="the ridge weight (default: 1e-4)")
    add("--l1", type=size, default=0.0, metavar="X", help="the lasso weight (default: 0)")
    add(
        "--intercept",
        action=argparse.BooleanOptionalAction,
        help="whether to fit an intercept (default: yes, but under smiso)",
    )

    add = parser.add_argument_group("training").add_argument
    add("--method", choices=names(), help="(default: auto)")
    add(
        "--epochs",
        type=count,
        metavar="N",
        help="the most to run (default: until converged for auto and newton, and otherwise 20)",
    )
    add("--batch-size", type=count, metavar="N", help="(default: chosen from the data)")
    add("--tol", type=size, metavar="X", help="stop when certified within X of the minimum")
    add("--seed", type=seed, default=0, metavar="N", help="(default: 0)")

    add = parser.add_argument_group("output").add_argument
    add("--save", type=Path, metavar="FILE.npz", help="save the model")
    add(
        "--predictions",
        type=Path,
        metavar="FILE",
        help="write a line for each row of --test, or else of FILE: the label or value, and then "
        "any probabilities",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the objective, as .png, .svg or .pdf")
    return parser


def _number_type(
    kind: type[float], is_valid: Callable[[float], bool], rule: str
) -> Callable[[str], float]:
    """An argparse `type` that reads a number, and refuses it unless it follows the rule."""

    def convert(text: str) -> float:
        try:
            if is_valid(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {rule}, got {text!r}")

    return convert


def _make_loss(args: argparse.Namespace) -> str | Huber | Tweedie | None:
    for name, (_, flag) in FAMILIES.items():
        if getattr(args, flag) is not None and args.loss != name:
            raise UsageError(f"--{flag} goes with --loss {name}")
    if args.loss not in FAMILIES:
        return args.loss
    family, flag = FAMILIES[args.loss]
    default = _DEFAULT_SETTINGS[flag]
    try:
        return family(default if getattr(args, flag) is None else getattr(args, flag))
    except ValueError as error:
        raise UsageError(f"argument --{flag}: {error}") from None


def _make_noise(args: argparse.Namespace) -> EntryNoise | None:
    flag, level = "--noise-level", args.noise_level
    if args.dropout is not None:
        if args.noise not in (None, "dropout") or level is not None:
            raise UsageError("--dropout goes with neither --noise-level nor another --noise")
        flag, level = "--dropout", args.dropout
    has_real_targets = args.loss is not None and get_loss(args.loss).labels == "real"
    name = args.noise or ("none" if has_real_targets and level is None else "dropout")
    if name == "none":
        if level is not None:
            raise UsageError("--noise none has no --noise-level")
        return None
    try:
        return _NOISES[name](_DEFAULT_LEVEL if level is None else level)
    except ValueError as error:
        raise UsageError(f"argument {flag}: {error}") from None
