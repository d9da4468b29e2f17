"""How much shot noise each pair of shells has in common."""

from collections.abc import Mapping
from itertools import combinations

from hybrid_mpi.common.shell_names import pair_label
from hybrid_mpi.config.shells import Shell
from hybrid_mpi.sky.correlations import Pair
from hybrid_mpi.survey.account import Account

SAME_SAMPLE = 0.99


def load_sharing(shells: Mapping[str, Shell], account: Account) -> dict[Pair, float]:
    """From the config, or else from what the files of their counts state."""
    order, unknown = list(shells).index, []
    shared = {
        (min(name, other, key=order), max(name, other, key=order)): value
        for name, shell in shells.items()
        for other, value in shell.shared.items()
    }
    for a, b in combinations(shells, 2):
        first, second, fix = shells[a].counts, shells[b].counts, f"shells.{b}.shared.{a}"
        if first is None or second is None:
            continue
        from hybrid_mpi.files.maps.sharing import NEGLIGIBLE, stated_sharing  # brings in the slow readers

        if (a, b) not in shared:
            if (stated := stated_sharing(first, second)) is None:
                unknown.append(pair_label((a, b)))
                continue
            shared[a, b] = stated.value
            if stated.doubt:
                account.warnings.append(
                    f"The shot noise of {a} and {b} is taken to have a correlation of {stated.value:.3g}: "
                    f"{stated.doubt}. Make both maps in one `hybrid-mpi maps`, or give {fix}."
                )
        if shared[a, b] > SAME_SAMPLE:
            account.warnings.append(f"{a} and {b} hold the same galaxies. Keep only one in a likelihood.")
        elif shared[a, b] > NEGLIGIBLE:
            account.notes.append(f"The shot noise of {a} and {b} has a correlation of {shared[a, b]:.3g}.")
    if unknown:
        account.notes.append(
            f"No galaxy is taken to be in both maps of {', '.join(unknown)}. "
            "If some are, give shells.NAME.shared."
        )
    return shared
