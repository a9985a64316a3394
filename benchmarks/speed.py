"""Times the library against scikit-learn and cyanure. Run it with nothing else running.

The headline is the time to a given accuracy. The time an epoch takes explains it.
"""

import argparse
import time
from pathlib import Path

import jax
from speed_measures import compiled, epochs, first_calls, parts, warm
from speed_measures.tables import print_table

HEADLINE = (
    first_calls.first,
    first_calls.tables,
    first_calls.sparse,
    warm.warm,
    warm.dropout,
    compiled.compiling,
    compiled.epochs_first,
)
DETAIL = (
    parts.profile,
    compiled.shapes,
    epochs.samples,
    epochs.first_ten,
    epochs.own_loss,
    epochs.variants,
    epochs.grid,
    epochs.growth,
)
MEASURES = {measure.__name__: measure for measure in HEADLINE + DETAIL}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the real data sets, NAME.svm.gz")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[*MEASURES, "all"],
        default=[measure.__name__ for measure in HEADLINE],
        help="the sections to run; by default, %(default)s",
    )
    args = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.default_backend()}")
    for name in MEASURES if "all" in args.only else args.only:
        began = time.perf_counter()
        print(f"\n{MEASURES[name].__doc__}\n")
        found = print_table(MEASURES[name](args.data))
        print(f"\n({time.perf_counter() - began:.0f} s)" if found else "This needs --data.")


if __name__ == "__main__":
    main()
