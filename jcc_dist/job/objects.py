"""The objects that a job built in Python may hold. `problem` defines what they do."""


class SystemObject:
    """May stand at system.model."""


class TableObject:
    """May stand at system.table."""
