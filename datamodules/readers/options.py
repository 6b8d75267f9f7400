"""What the user can say about their tables."""

from dataclasses import dataclass

from lit_guard.errors import LitGuardError
from lit_guard.tables import Table

Column = str | int


@dataclass(frozen=True)
class TableOptions:
    """See `GraphFiles`. `decimal` is the mark itself."""

    id_column: Column | None = None
    label_column: Column | None = None
    split_column: Column | None = None
    source_column: Column | None = None
    target_column: Column | None = None
    weight_column: Column | None = None
    edge_feature_columns: tuple[Column, ...] = ()
    ignore_columns: tuple[Column, ...] = ()
    no_label: tuple[str, ...] = ()
    encoding: str | None = None
    decimal: str | None = None
    needs_labels: bool = True

    def header_names(self, usual: dict[str, tuple[str, ...]]) -> list[str]:
        """The names by which to know a header, given the usual ones for each option."""
        given = [getattr(self, option) for option in usual]
        return [name for names in (given, *usual.values()) for name in names if isinstance(name, str)]

    def columns(self, table: Table, usual: dict[str, tuple[str, ...]]) -> list[int | None]:
        """For each option, the column that the user chose, or else the one with a usual name."""
        chosen = {
            option: table.column(wanted, f"data.{option}")
            for option in usual
            if (wanted := getattr(self, option)) is not None
        }
        if len(set(chosen.values())) < len(chosen):
            raise LitGuardError(f"{table.path}: data.{' and data.'.join(chosen)} must be different columns.")
        found = {option: table.find(names) for option, names in usual.items() if option not in chosen}
        free = {option: column for option, column in found.items() if column not in chosen.values()}
        return [chosen.get(option, free.get(option)) for option in usual]
