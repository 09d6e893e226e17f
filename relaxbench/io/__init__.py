"""Input and output: bytes -> text -> `Table` -> raw matrix, edges or points -> `Instance`."""
