"""Draw docs/figures/seven-both.png from the result file of the preset paper-seven.

Usage: tools/env hybrid-mpi run paper-seven -o seven.h5
       tools/env python -m tools.studies.paper_figure seven.h5
"""

import argparse

from hybrid_mpi import Results
from hybrid_mpi.report.ensemble.panels import Panels
from hybrid_mpi.report.page import figure_bytes, write_file
from hybrid_mpi.report.style import figure_style
from tools.support.reference_setup import ROOT

SCENARIO = "seven-0.05-both"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    results = Results(parser.parse_args().file)
    with figure_style():
        figure = Panels(results, [SCENARIO], results.methods, False).errors(SCENARIO, "pseudo").figure
        figure.set_size_inches(5, 3.2)
        mocks = results.counts(SCENARIO).done
        figure.axes[0].set_title(f"Seven simulated templates, ε = β = 0.05; {mocks} mocks")
        write_file(ROOT / "docs" / "figures" / "seven-both.png", figure_bytes(figure, "png", dpi=150))


if __name__ == "__main__":
    main()
