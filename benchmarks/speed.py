"""Times the library against scikit-learn and cyanure. Run it with nothing else running.

Times are of whole calls, in float32, after compiling. Ours have dropout 0.3 and averaging.
"""

import argparse
from pathlib import Path

import jax
from speed_measures.measures import MEASURES
from speed_measures.tables import print_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the real data sets, NAME.svm.gz")
    parser.add_argument("--only", nargs="+", choices=MEASURES, default=list(MEASURES))
    args = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.default_backend()}")
    for name in args.only:
        print(f"\n{MEASURES[name].__doc__}\n")
        print_table(MEASURES[name](args.data))


if __name__ == "__main__":
    main()
