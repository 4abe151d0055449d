"""The decision: pure functions over plain values. No I/O and no clock."""
