"""What to say when negative expected counts, set to zero for sampling, change what a scenario injects."""

from collections.abc import Mapping

NOTABLE_SHARE = 1e-3
NAMED = 5


def clipping_warnings(shares: Mapping[str, float]) -> list[str]:
    """`shares` holds the clipped share of the area, by scenario."""
    clipped = sorted(
        (name for name in shares if shares[name] > NOTABLE_SHARE), key=lambda name: -shares[name]
    )
    if not clipped:
        return []
    listed = ", ".join(f"{name!r} ({shares[name]:.1%})" for name in clipped[:NAMED])
    more = f" and {len(clipped) - NAMED} more" if len(clipped) > NAMED else ""
    return [
        f"Negative expected counts are clipped at zero in a part of the area in the scenario {listed}{more}. "
        "Less is injected there than was asked for, so every method will seem biased. Use a smaller ε, or "
        "mocks without shot noise."
    ]
