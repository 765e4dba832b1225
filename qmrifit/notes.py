"""What a user should know about a map: logged once, and recorded in its sidecar."""

from dataclasses import dataclass, field


@dataclass
class Notes:
    # Something looks wrong, or limits how far the map can be trusted.
    warnings: list[str] = field(default_factory=list)
    # A value or a reading that the dataset did not state.
    assumptions: list[str] = field(default_factory=list)
    # What was really done to the data.
    corrections: list[str] = field(default_factory=list)

    def warn(self, text: str) -> None:
        _add(self.warnings, text)

    def assume(self, text: str) -> None:
        _add(self.assumptions, text)

    def corrected(self, text: str) -> None:
        _add(self.corrections, text)

    def add(self, other: "Notes") -> None:
        for own, texts in zip(vars(self).values(), vars(other).values()):
            own += [text for text in texts if text not in own]

    def copy(self) -> "Notes":
        return Notes(list(self.warnings), list(self.assumptions), list(self.corrections))


def _add(texts: list[str], text: str) -> None:
    if text not in texts:
        texts.append(text)
