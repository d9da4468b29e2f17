"""What there is to tell of a survey's inputs, apart from their values."""

from dataclasses import dataclass, field


@dataclass
class Account:
    """Filled in while the inputs are read and prepared."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    hashes: dict[str, str] = field(default_factory=dict)  # config key: SHA-256 of its file or array
    masked: dict[str, float] = field(default_factory=dict)  # cause: the share of the area that it took
